"""What the two shells share: the session's lock, the log, and the calls that never wait."""

import logging
import math
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, TypeVar

from aoisched.client._driver.absences import Absence
from aoisched.client._driver.radio import RadioSide
from aoisched.client._driver.session import Session
from aoisched.client._errors import SchedulerError, UnavailableError, wrong
from aoisched.client._values import AccessPoint, Assignment, Measurement, Outcome

T = TypeVar("T")

CALL_SECONDS = 2.0
PATIENCE_SECONDS = 30.0
_LONGEST_WAIT_SECONDS = 1e9
_QUIET_SECONDS = 10.0

_log = logging.getLogger("aoisched.client")


class BaseDriver(ABC):
    def __init__(self, radio: RadioSide, *, reset: bool) -> None:
        self._radio, self._session = radio, Session(radio, reset=reset)
        self._lock, self._process, self._is_stopping = threading.RLock(), os.getpid(), False
        self._logged: dict[str, float] = {}
        self._log_warnings()

    @property
    def access_point(self) -> AccessPoint:
        return self._radio.outbox.access_point

    @property
    def fallback_epochs(self) -> int:
        """The epochs that were played without a plan."""
        return self._radio.diagnostics.fallback_epochs

    @property
    def queued_reports(self) -> int:
        """The reports and updates that the scheduler has yet to confirm."""
        return len(self._radio.outbox)

    @property
    def dropped_reports(self) -> int:
        """Those that were refused, whole or in part, or that found 100,000 queued already."""
        return self._radio.outbox.dropped

    @property
    def lead(self) -> int:
        """How many epochs ahead it plans now. That grows when plans come late."""
        return self._radio.pace.lead

    @property
    def error(self) -> SchedulerError | None:
        """Why the latest slot was on the fallback, or what has just failed. None if all is well."""
        return self._fork() or self._radio.diagnostics.error

    @property
    def notice(self) -> str:
        """The latest thing that it has put right or worked around. It stays, unlike `error`."""
        return self._radio.diagnostics.notice

    def assignments(self, slot: int) -> list[Assignment]:
        """Who transmits in this slot: by its plan if that is here, or else by the fallback."""
        return self._from_radio(self._radio.assignments, slot)

    def report(
        self, slot: int, outcomes: Iterable[Outcome], measurements: Iterable[Measurement] = ()
    ) -> None:
        """Says what happened. Slots are reported in their order, each once.

        An outcome or a measurement that cannot be right is named in `error`, and the others are
        kept. A measurement's values are in the order in which the channels were last given.
        """
        self._from_radio(self._radio.report, slot, outcomes, measurements)

    def update(self, access_point: AccessPoint) -> None:
        """Changes the configuration to this one, after the slots that have been reported."""
        self._from_radio(self._radio.update, access_point)

    def set_unavailable(
        self, user_ids: Iterable[str] = (), channel_ids: Iterable[str] = ()
    ) -> None:
        """These get no grants until the next such call. For what recurs, use `set_absences`."""
        self._from_radio(self._radio.set_unavailable, user_ids, channel_ids)

    def set_absences(self, absences: Iterable[Absence]) -> None:
        """Replaces all of them. They hold at once, also for slots that are planned already."""
        self._from_radio(self._radio.set_absences, absences)

    def has_plan(self, slot: int) -> bool:
        """Whether its answer is here. If not, it is asked for, but the clock stays where it is."""
        return self._from_radio(self._radio.has_plan, slot)

    def _from_radio(self, event: Callable[..., T], *arguments: Any) -> T:
        # A thread that the fork left behind may hold the lock.
        if fork := self._fork():
            raise fork
        radio = self._radio
        with self._lock:
            if radio.is_closing:
                raise _closed()
            result = self._feed(event, *arguments)
            if radio.is_closing and radio.outbox:  # A signal's handler closed it in this very call.
                raise _closed()
            if not self._session.is_idle:
                self._wake()
        return result

    def _feed(self, event: Callable[..., T], *arguments: Any) -> T:
        with self._lock:
            try:
                return event(*arguments)
            finally:
                self._log_warnings()

    def _log_warnings(self) -> None:
        """A slip that is made in every slot must not flood the log."""
        while warnings := self._radio.diagnostics.warnings:
            kind, text = warnings.popitem()
            if (now := time.monotonic()) - self._logged.get(kind, -math.inf) > _QUIET_SECONDS:
                self._logged[kind] = now
                _log.warning("access point %r: %s", self.access_point.id, text)

    @abstractmethod
    def _wake(self) -> None: ...

    def _fork(self) -> SchedulerError | None:
        if os.getpid() == self._process:
            return None
        return SchedulerError(
            "this process was forked after the driver was made, which a driver does not survive; "
            "fork first, or use multiprocessing's 'spawn'",
            "FORKED",
        )

    def _is_settled(self) -> bool:
        """Whether a wait is over. It raises what the scheduler has refused."""
        with self._lock:
            if self._radio.is_closing:
                raise _closed()
            return self._session.settle()

    def _gave_up(self, what: str) -> UnavailableError:
        cause = self._radio.diagnostics.failure or "the scheduler does not answer"
        return UnavailableError(f"{what}: {cause}")

    def _has_fewer_than(self, left: int) -> bool:
        """Whether the queue has shrunk. It raises if the server will never take what is queued."""
        if refusal := self._session.final_refusal:
            raise type(refusal)(f"{self._undelivered()}: {refusal}", refusal.reason)
        return self.queued_reports < left

    def _undelivered(self) -> str:
        count, id = self.queued_reports, self.access_point.id
        noun, verb = ("report", "was") if count == 1 else ("reports", "were")
        return f"{count:,} {noun} of {id!r} {verb} not delivered"


def seconds_to_wait(timeout: float) -> float:
    """Infinity is welcome, but overflows a lock's timer."""
    if not (isinstance(timeout, Real) and timeout >= 0):
        raise wrong("timeout", timeout, "a number of seconds, and not negative")
    return float(min(timeout, _LONGEST_WAIT_SECONDS))


def _closed() -> SchedulerError:
    return SchedulerError("the driver is closed")
