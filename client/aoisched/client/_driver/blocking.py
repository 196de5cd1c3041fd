"""The driver that runs its errands on a thread."""

import contextlib
import threading
from collections.abc import Iterable
from typing import Self

from aoisched.client._blocking import Client
from aoisched.client._calls import Call
from aoisched.client._connection import seconds_of
from aoisched.client._driver.absences import Absence
from aoisched.client._driver.base import CALL_SECONDS, PATIENCE_SECONDS, BaseDriver
from aoisched.client._driver.desk import Desk, Fallback
from aoisched.client._errors import SchedulerError
from aoisched.client._messages import checked
from aoisched.client._values import AccessPoint, Assignment


class Driver(BaseDriver):
    """Runs an access point. The radio's calls never wait for the network.

        with Client(address) as client, Driver(client, access_point, frame=10) as driver:
            for slot in itertools.count():
                driver.report(slot, radio.transmit(driver.assignments(slot)))

    It registers the access point, or brings the server's copy into line; `reset` starts it afresh.
    It plans `frame` epochs at a time and at least `lead` ahead, which is one frame unless given.
    Slots count from anywhere, and wrap at `modulus` if there is one. In `lock_step`, for
    simulators, `assignments` waits for the scheduler and raises its errors, so a run is repeatable.
    """

    def __init__(
        self,
        client: Client,
        access_point: AccessPoint,
        *,
        frame: int = 1,
        lead: int | None = None,
        modulus: int | None = None,
        fallback: Fallback | None = None,
        lock_step: bool = False,
        reset: bool = False,
        absences: Iterable[Absence] = (),
    ) -> None:
        desk = Desk(access_point, frame, lead, modulus, fallback)
        desk.set_absences(absences)
        super().__init__(desk, lock_step=lock_step, reset=reset)
        self._client = checked("client", client, Client)
        self._work, self._stopping = threading.Event(), threading.Event()
        self._progress = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="aoisched-driver", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        with contextlib.suppress(SchedulerError) if kind else contextlib.nullcontext():
            self.close(CALL_SECONDS if kind else PATIENCE_SECONDS)

    def assignments(self, slot: int) -> list[Assignment]:
        if self._lock_step and not self.prepare(slot, PATIENCE_SECONDS):
            raise self._gave_up(f"no plan for slot {slot}")
        return super().assignments(slot)

    def prepare(self, slot: int, timeout: float) -> bool:
        """Waits for the plans that are due by this slot, as at boot. False if they did not come."""
        self.has_plan(slot)
        with self._progress:
            return self._progress.wait_for(self._is_settled, seconds_of(timeout))

    def close(self, timeout: float = PATIENCE_SECONDS) -> None:
        """Sends what is queued. It raises UnavailableError if that stalls for so many seconds."""
        if self._desk.is_flushing:
            return
        self._desk.is_flushing = True
        self._wake()
        try:
            with self._progress:
                while left := self.queued_reports:
                    if not self._progress.wait_for(lambda: self.queued_reports < left, timeout):
                        raise self._undelivered()
        finally:
            self._stopping.set()
            self._wake()

    def _wake(self) -> None:
        self._work.set()

    def _run(self) -> None:
        errands = self._errands.run()
        step = next(errands)
        while not self._stopping.is_set():
            result = None
            if step is None:
                self._work.wait()
                self._work.clear()
            elif not isinstance(step, Call):
                self._stopping.wait(step)
            try:
                if isinstance(step, Call):
                    result = self._client._run(step, CALL_SECONDS)
            except SchedulerError as error:
                step = errands.throw(error)
            else:
                step = errands.send(result)
            with self._progress:
                self._progress.notify_all()
