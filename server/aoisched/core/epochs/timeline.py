"""The rules for epochs: which may be reported or decided, and which calls are repeats.

`admit` checks a whole call and changes nothing, so that a refused call leaves no trace.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aoisched.core import limits
from aoisched.core.arrays import IntMatrix
from aoisched.core.epochs.books import Books
from aoisched.core.epochs.ledger import EpochRecord
from aoisched.core.errors import ConflictingReportError, EpochClosedError, InvalidError
from aoisched.core.limits import LATE_REPORT_EPOCHS, MAX_EPOCH, MAX_OPEN_EPOCHS, check_limit
from aoisched.core.messages import Decision, Question, Report
from aoisched.core.network.roster import Resolved, Roster, Unavailable

_WRAPPED = " (a counter that wraps or restarts must be made to count on)"
_RECENT_REPORTS = 16


@dataclass(slots=True)
class Admitted:
    reports: list[tuple[Resolved, bytes]]
    """Those that are new, in the order of their epochs, each with its fingerprint."""
    records: dict[int, EpochRecord]
    """Of those that came before, by epoch."""
    epochs: range
    """Those to answer."""
    unavailable: list[Unavailable]
    """For each of them."""
    first_open: int
    """The epochs before it are closed if anything is decided."""


class Timeline:
    def __init__(self, books: Books) -> None:
        self._books = books
        self._latest: dict[int, Decision] = {}
        """The answers of the latest call that decided anything."""
        self._unreported: dict[int, Decision] = {}
        """The answers for epochs whose report may still come."""
        self._pairs: dict[int, IntMatrix] = {}
        """Their grants by position, but for *idle* epochs: nobody could transmit in those, and no
        report is owed."""
        self._overtaken: dict[int, EpochRecord] = {}
        """The latest call's reports that the call itself made too old to be repeated."""
        self.unreported_count = 0
        """The epochs that were decided, and whose report can no longer come."""
        self._passed_over = 0.0
        """A fading count of the epochs with grants that a later epoch's report has closed."""

    def admit(
        self, reports: Sequence[Report], question: Question | None, roster: Roster
    ) -> Admitted:
        books = self._books
        first_open, closed = books.epoch, books.ledger.epoch_count
        new, records, signals = [], {}, 0
        for report, fingerprint in _in_order(reports):
            epoch = report.epoch
            if record := self._repeated(epoch, fingerprint, question is not None):
                records[epoch] = record
                continue
            if report.measurements:
                signals += len(report.measurements) * roster.config.shape[0]
                check_limit("measurements × channels in one call", signals, limits.MAX_SIGNALS)
            answer = self._unreported.get(epoch)
            try:
                new.append((roster.resolve(report, closed, first_open, answer), fingerprint))
            except InvalidError as error:
                raise (error.in_report_of(epoch) if len(reports) > 1 else error) from None
            if epoch >= first_open:
                closed += epoch + 1 - (first_open or epoch)
                first_open = epoch + 1
        if question is None:
            return Admitted(new, records, range(0), [], first_open)
        epochs = self._epochs_asked(question, first_open, roster.link_count)
        unavailable = roster.unavailable(question, epochs, books.ledger.epoch_count)
        if question.plan_length is None:
            first_open = epochs.start
        elif not first_open:
            first_open = epochs.start if epochs else question.epoch
        elif epochs:
            first_open = max(first_open, epochs.stop - MAX_OPEN_EPOCHS)
        return Admitted(new, records, epochs, unavailable, first_open)

    def _repeated(self, epoch: int, fingerprint: bytes, with_question: bool) -> EpochRecord | None:
        """The record of this very report, if it came before."""
        if not 1 <= epoch <= MAX_EPOCH:
            hint = (
                "" if epoch else ". Add 1 to a counter that starts at 0, and unwrap one that wraps"
            )
            raise InvalidError(
                f"the report's epoch is {epoch}; it must be from 1 to {MAX_EPOCH}{hint}"
            )
        if epoch >= self._books.epoch - LATE_REPORT_EPOCHS:
            record = self._books.ledger.latest.get(epoch)
        elif not (with_question and (record := self._overtaken.get(epoch))):
            raise EpochClosedError(
                f"epoch {epoch} is not among the latest {LATE_REPORT_EPOCHS}, "
                f"so it can no longer be reported{_WRAPPED}",
                self._books.epoch,
            )
        if record is None or not record.fingerprint:
            return None
        if record.fingerprint != fingerprint:
            raise ConflictingReportError(f"epoch {epoch} has a different report already{_WRAPPED}")
        return record

    def _epochs_asked(self, question: Question, first_open: int, link_count: int) -> range:
        first, count = question.epoch or max(first_open, 1), question.plan_length
        if not 0 <= question.epoch <= MAX_EPOCH:
            field = "epoch" if count is None else "first_epoch"
            raise InvalidError(f"{field} is {first}; it must be from 1 to {MAX_EPOCH}, or 0")
        if first > MAX_EPOCH and count != 0:
            raise InvalidError(f"no epoch is left to decide: the last one, {MAX_EPOCH}, is closed")
        if count is None:
            count = 1
        else:
            check_plan_length(count, link_count)
            check_limit("the plan's last epoch", first + count - 1, MAX_EPOCH)
        epochs = range(first, first + count)
        for epoch in epochs:
            if epoch >= first_open:
                break
            if epoch not in self._latest:
                raise EpochClosedError(
                    f"epoch {epoch} is closed{_WRAPPED}", max(self._books.epoch, 1)
                )
        return epochs

    def answer(self, epoch: int) -> Decision | None:
        """The one that an admitted epoch has been given, and keeps."""
        return self._unreported.get(epoch) or self._latest.get(epoch)

    def on_the_air(self, before: int = MAX_EPOCH + 1) -> list[tuple[int, IntMatrix]]:
        """The grants of the open epochs, in their order. One without an answer is idle."""
        first, pairs = self._books.epoch, self._pairs
        epochs = range(first, before) if before - first < len(pairs) else sorted(pairs)
        return [
            (epoch, pairs[epoch]) for epoch in epochs if first <= epoch < before and epoch in pairs
        ]

    def keep(self, answer: Decision, pairs: IntMatrix | None) -> None:
        """An idle epoch has no `pairs`."""
        self._unreported[answer.epoch] = answer
        if pairs is not None:
            self._pairs[answer.epoch] = pairs

    def move_to(self, roster: Roster) -> None:
        self._pairs = {epoch: roster.pairs(self._unreported[epoch]) for epoch in self._pairs}

    def note_report(self, epoch: int) -> None:
        """It is about to close its own epoch, and those before it that are open."""
        first, unreported = self._books.epoch, self._unreported
        if epoch in unreported:
            self._passed_over *= 1 - 1 / _RECENT_REPORTS
        if epoch > first:
            for closed in range(first, min(epoch, first + MAX_OPEN_EPOCHS)):
                self._passed_over += closed in unreported and bool(unreported[closed].assignments)

    @property
    def passed_over_share(self) -> float:
        """Of the recent planned epochs."""
        return self._passed_over / (self._passed_over + _RECENT_REPORTS)

    def first_undecided(self) -> int:
        """The first epoch after all that are closed or have an answer."""
        return max(self._books.epoch, max(self._unreported, default=-1) + 1)

    def planned_count(self) -> int:
        return sum(epoch >= self._books.epoch for epoch in self._unreported)

    def answer_count(self) -> int:
        """At least as many as it holds."""
        return len(self._unreported) + len(self._latest) + len(self._overtaken)

    def settle(self, call: Admitted, answers: dict[int, Decision]) -> None:
        """Ends a call that changed something. It has `answers` if any of them is new."""
        unreported, oldest = self._unreported, self._books.epoch - LATE_REPORT_EPOCHS
        if call.records:
            self._overtaken = {}
        for epoch, record in call.records.items():
            if epoch < oldest:
                self._overtaken[epoch] = record
            if epoch in unreported:
                self._forget(epoch)
        if answers:
            self._latest = answers
        if unreported and min(unreported) < oldest:
            self.unreported_count += sum(map(self._forget, [e for e in unreported if e < oldest]))

    def _forget(self, epoch: int) -> bool:
        """Whether its report was owed."""
        del self._unreported[epoch]
        return self._pairs.pop(epoch, None) is not None

    def state(self) -> dict[str, Any]:
        return {
            "latest": list(self._latest.values()),
            "unreported": list(self._unreported.values()),
            "overtaken": [(epoch, *record) for epoch, record in self._overtaken.items()],
            "unreported_count": self.unreported_count,
            "idle": sorted(self._unreported.keys() - self._pairs.keys()),
            "passed_over": self._passed_over,
        }

    def restore(self, state: Mapping[str, Any], roster: Roster) -> None:
        self._latest = {epoch: Decision(epoch, grants) for epoch, grants in state["latest"]}
        self._unreported = {epoch: Decision(epoch, grants) for epoch, grants in state["unreported"]}
        self._overtaken = {epoch: EpochRecord(*record) for epoch, *record in state["overtaken"]}
        self.unreported_count = state["unreported_count"]
        self._passed_over = state["passed_over"]
        owed = self._unreported.keys() - set(state["idle"])
        self._pairs = {epoch: roster.pairs(self._unreported[epoch]) for epoch in owed}


def check_plan_length(count: int, link_count: int) -> None:
    if count < 0:
        raise InvalidError(f"epoch_count is {count}; it must not be negative")
    check_limit("epoch_count", count, limits.MAX_PLAN_EPOCHS)
    check_limit("epoch_count × channels × users", count * link_count, limits.MAX_PLAN_WORK)


def _in_order(reports: Sequence[Report]) -> list[tuple[Report, bytes]]:
    """By epoch and with their fingerprints, each once."""
    if len(reports) == 1:
        return [(reports[0], reports[0].fingerprint())]
    found: dict[int, tuple[Report, bytes]] = {}
    for report in reports:
        fingerprint = report.fingerprint()
        if found.setdefault(report.epoch, (report, fingerprint))[1] != fingerprint:
            raise ConflictingReportError(f"epoch {report.epoch} has two different reports")
    return [found[epoch] for epoch in sorted(found)]
