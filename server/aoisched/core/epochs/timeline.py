"""The rules for epochs: which may be reported or decided, and which calls are repeats.

`admit` checks a whole call and changes nothing, so that a refused call leaves no trace.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aoisched.core.epochs.books import Books
from aoisched.core.epochs.ledger import EpochRecord
from aoisched.core.errors import ConflictingReportError, EpochClosedError, InvalidError
from aoisched.core.limits import LATE_REPORT_EPOCHS, MAX_EPOCH
from aoisched.core.messages import Decision, Question, Report
from aoisched.core.network.roster import Resolved, Roster, Unavailable


class Admitted(NamedTuple):
    reports: list[tuple[Resolved, bytes]]
    """Those that are new, in the order of their epochs, each with its fingerprint."""
    records: dict[int, EpochRecord]
    """Of those that came before, by epoch."""
    epochs: range
    """Those to answer."""
    unavailable: list[Unavailable]
    """For each of them."""


class Timeline:
    def __init__(self, books: Books) -> None:
        self._books = books
        self._latest: dict[int, Decision] = {}
        """The answers of the latest call that decided anything."""
        self._unreported: dict[int, Decision] = {}
        """The answers for epochs whose report may still come."""
        self.unreported_count = 0
        """The epochs that were decided, and whose report can no longer come."""

    def admit(
        self, reports: Sequence[Report], question: Question | None, roster: Roster
    ) -> Admitted:
        books = self._books
        first_open, closed = books.epoch, books.ledger.epoch_count
        new, records = [], {}
        for report in reports:
            fingerprint = report.fingerprint()
            if record := self._repeated(report.epoch, fingerprint):
                records[report.epoch] = record
                continue
            answer = self._unreported.get(report.epoch)
            new.append((roster.resolve(report, closed, first_open, answer), fingerprint))
            if report.epoch >= first_open:
                closed += report.epoch + 1 - (first_open or report.epoch)
                first_open = report.epoch + 1
        if question is None:
            return Admitted(new, records, range(0), [])
        unavailable = roster.unavailable(question, books.ledger.epoch_count)
        return Admitted(new, records, self._epochs_asked(question, first_open), [unavailable])

    def _repeated(self, epoch: int, fingerprint: bytes) -> EpochRecord | None:
        """The record of this very report, if it came before."""
        if not 1 <= epoch <= MAX_EPOCH:
            raise InvalidError(f"the report's epoch is {epoch}; it must be from 1 to {MAX_EPOCH}")
        if epoch < self._books.epoch - LATE_REPORT_EPOCHS:
            raise EpochClosedError(
                f"epoch {epoch} is not among the latest {LATE_REPORT_EPOCHS}, "
                "so it can no longer be reported",
                self._books.epoch,
            )
        record = self._books.ledger.latest.get(epoch)
        if record is None or not record.fingerprint:
            return None
        if record.fingerprint != fingerprint:
            raise ConflictingReportError(f"epoch {epoch} has a different report already")
        return record

    def _epochs_asked(self, question: Question, first_open: int) -> range:
        epoch = question.epoch or max(first_open, 1)
        if not 1 <= epoch <= MAX_EPOCH:
            raise InvalidError(f"epoch is {epoch}; it must be from 1 to {MAX_EPOCH}, or 0")
        if epoch < first_open and epoch not in self._latest:
            raise EpochClosedError(f"epoch {epoch} is closed", max(self._books.epoch, 1))
        return range(epoch, epoch + 1)

    def answer(self, epoch: int) -> Decision | None:
        """The one that an admitted epoch has been given, and keeps."""
        return self._latest.get(epoch)

    def make_way(self, epochs: range) -> None:
        """Closes what must be closed before these are decided."""
        self._books.close_before(epochs.start)

    def first_undecided(self) -> int:
        """The first epoch after all that are closed or have an answer."""
        return max(self._books.epoch, max(self._unreported, default=-1) + 1)

    def settle(self, call: Admitted, answers: Sequence[Decision]) -> None:
        """Ends a call that changed something. It has `answers` if any of them is new."""
        unreported, first_open = self._unreported, self._books.epoch
        for epoch in call.records:
            unreported.pop(epoch, None)
        if answers:
            self._latest = {answer.epoch: answer for answer in answers}
            unreported.update(pair for pair in self._latest.items() if pair[0] >= first_open)
        oldest = first_open - LATE_REPORT_EPOCHS
        if unreported and min(unreported) < oldest:
            self._unreported = {e: answer for e, answer in unreported.items() if e >= oldest}
            self.unreported_count += len(unreported) - len(self._unreported)

    def state(self) -> dict[str, Any]:
        return {
            "latest": list(self._latest.values()),
            "unreported": list(self._unreported.values()),
            "unreported_count": self.unreported_count,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._latest = {epoch: Decision(epoch, grants) for epoch, grants in state["latest"]}
        self._unreported = {epoch: Decision(epoch, grants) for epoch, grants in state["unreported"]}
        self.unreported_count = state["unreported_count"]
