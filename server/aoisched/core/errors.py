"""The reasons for which a call is refused. A refused call has changed nothing."""

from typing import Self


class RefusedError(Exception):
    """The caller asked for something that cannot be done."""


class InvalidError(RefusedError):
    """A value is wrong in itself, or names something that the access point does not have."""

    def in_report_of(self, epoch: int) -> Self:
        """For a call with several reports."""
        return type(self)(f"the report of epoch {epoch}: {self}")


class LimitError(InvalidError):
    """A value is past one of the fixed limits."""


class ConflictingReportError(RefusedError):
    """The epoch has a different report already."""


class EpochClosedError(RefusedError):
    """The epoch lies too far back."""

    def __init__(self, message: str, current_epoch: int) -> None:
        super().__init__(f"{message}; the current epoch is {current_epoch}")
        self.current_epoch = current_epoch


def quoted(text: str) -> str:
    """A caller's text, made short and safe for a message or a log line."""
    return repr(text) if len(text) <= 128 else f"{text[:40]!r}..."
