"""What a driver has to say: why it is on the fallback, and what went wrong of late."""

import logging
import time

from aoisched.client._errors import SchedulerError

_log = logging.getLogger("aoisched.client")

_LINGERING_SLOTS = 32
_SLOTS_WORTH_A_LINE = 100
_QUIET_SECONDS = 10.0


class Troubles:
    def __init__(self, access_point_id: str) -> None:
        self._id = access_point_id
        self.failure: SchedulerError | None = None
        """Of the latest call to the scheduler."""
        self.refusal: SchedulerError | None = None
        """The latest error that waiting will not mend, until a wait has raised it."""
        self.notice = ""
        self.fallback_epochs = 0
        self._cause: SchedulerError | None = None
        """Of the fallback, if the latest slot was on it."""
        self._mishap: SchedulerError | None = None
        self._slots_since_mishap = self._fallbacks_in_a_row = 0
        self._logged: dict[str, float] = {}

    @property
    def has_mishap(self) -> bool:
        return self._mishap is not None and self._slots_since_mishap < _LINGERING_SLOTS

    @property
    def error(self) -> SchedulerError | None:
        """A mishap stays for some slots, so that it is seen, but hides nothing for long."""
        mishap = self._mishap if self.has_mishap else None
        if mishap and not self._slots_since_mishap:
            return mishap
        return self.failure or self._cause or mishap

    def fall_back(self, cause: SchedulerError) -> None:
        self._cause = cause
        self.fallback_epochs += 1
        self._slots_since_mishap += 1
        self._fallbacks_in_a_row += 1
        if self._fallbacks_in_a_row == _SLOTS_WORTH_A_LINE and not self.failure:
            self._warn("fallback", str(cause))

    def follow_plan(self) -> None:
        self._cause, self._fallbacks_in_a_row = None, 0
        self._slots_since_mishap += 1

    def catch_up(self) -> None:
        self._cause = None

    def fail(self, error: SchedulerError, *, is_refusal: bool) -> None:
        if type(error) is not type(self.failure):
            self._warn(type(error).__name__, str(error))
        self.failure = error
        if is_refusal:
            self.refusal = error

    def succeed(self) -> None:
        if self.refusal is self.failure:
            self.refusal = None
        self.failure = None

    def mishap(self, error: SchedulerError, *, is_refusal: bool = False) -> None:
        """Something that happened once, and has been dealt with."""
        self._mishap, self._slots_since_mishap = error, 0
        self.tell(str(error), error.reason)
        if is_refusal:
            self.refusal = error

    def tell(self, notice: str, kind: str) -> None:
        self.notice = notice
        self._warn(kind, notice)

    def _warn(self, kind: str, text: str) -> None:
        """A slip that is made in every slot must not flood the log."""
        now = time.monotonic()
        if kind not in self._logged or now - self._logged[kind] > _QUIET_SECONDS:
            self._logged[kind] = now
            _log.warning("access point %r: %s", self._id, text)
