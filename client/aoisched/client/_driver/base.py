"""The calls of a driver that never wait, and so are the same for threads and for asyncio."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from aoisched.client._driver.absences import Absence
from aoisched.client._driver.desk import Desk
from aoisched.client._driver.errands import Errands
from aoisched.client._errors import SchedulerError, UnavailableError
from aoisched.client._values import AccessPoint, Assignment, Outcome

CALL_SECONDS = 2.0
PATIENCE_SECONDS = 30.0


class BaseDriver(ABC):
    def __init__(self, desk: Desk, *, lock_step: bool, reset: bool) -> None:
        self._desk = desk
        self._errands = Errands(desk, lock_step=lock_step, reset=reset)
        self._lock_step = lock_step

    @property
    def access_point(self) -> AccessPoint:
        return self._desk.access_point

    @property
    def fallback_epochs(self) -> int:
        """The epochs whose plan did not come in time."""
        return self._desk.fallback_epochs

    @property
    def queued_reports(self) -> int:
        """The reports and updates that the scheduler has yet to confirm."""
        return len(self._desk.queue)

    @property
    def dropped_reports(self) -> int:
        """Those that the scheduler refused, or that found 100,000 queued already."""
        return self._desk.dropped_reports

    @property
    def lead(self) -> int:
        """How many epochs ahead it plans now. That grows when plans come late."""
        return self._desk.lead

    @property
    def error(self) -> SchedulerError | None:
        """Why the latest call failed, if it did."""
        return self._desk.error

    def assignments(self, slot: int) -> list[Assignment]:
        """Who transmits in this slot: by its plan if that is here, or else by the fallback."""
        with self._open_desk() as desk:
            return desk.assignments(slot)

    def report(self, slot: int, outcomes: Iterable[Outcome]) -> None:
        """Says what happened. Slots are reported in their order, each once."""
        with self._open_desk() as desk:
            desk.report(slot, outcomes, looks_ahead=not self._lock_step)

    def update(self, access_point: AccessPoint) -> None:
        """Changes the configuration to this one, after the slots that have been reported."""
        with self._open_desk() as desk:
            desk.update(access_point)

    def set_unavailable(
        self, user_ids: Iterable[str] = (), channel_ids: Iterable[str] = ()
    ) -> None:
        """These get no grants until the next such call."""
        with self._open_desk() as desk:
            desk.set_unavailable(user_ids, channel_ids)

    def set_absences(self, absences: Iterable[Absence]) -> None:
        """Replaces all of them. Slots that are planned already only lose grants by it."""
        with self._open_desk() as desk:
            desk.set_absences(absences)

    def has_plan(self, slot: int) -> bool:
        with self._open_desk() as desk:
            return desk.has_plan(slot)

    @contextlib.contextmanager
    def _open_desk(self) -> Iterator[Desk]:
        if self._desk.is_flushing:
            raise SchedulerError("the driver is closed")
        with self._desk.lock:
            yield self._desk
            is_due = not self._errands.is_done
        if is_due:
            self._wake()

    @abstractmethod
    def _wake(self) -> None: ...

    def _is_settled(self) -> bool:
        """Whether a wait is over. It raises what the scheduler has refused."""
        if refusal := self._errands.refusal:
            self._errands.refusal = None
            raise refusal
        return self._errands.is_done

    def _gave_up(self, what: str) -> UnavailableError:
        return UnavailableError(f"{what}: {self.error or 'the scheduler does not answer'}")

    def _undelivered(self) -> UnavailableError:
        id = self.access_point.id
        return self._gave_up(f"{self.queued_reports:,} reports of {id!r} were not delivered")
