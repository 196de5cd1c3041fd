"""The driver that runs its session on a thread."""

import contextlib
import queue
import threading
from collections.abc import Iterable
from typing import Self

from aoisched.client._blocking import Client
from aoisched.client._driver.absences import Absence
from aoisched.client._driver.base import CALL_SECONDS, PATIENCE_SECONDS, BaseDriver, seconds_to_wait
from aoisched.client._driver.fallback import Fallback
from aoisched.client._driver.radio import RadioSide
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
    Slots count from anywhere, and wrap at `modulus` if there is one. `absences` are the slots in
    which nobody, or not everybody, can send. In `lock_step`, for simulators, `assignments` waits
    for the scheduler and errors are raised, so a run is repeatable.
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
        radio = RadioSide(access_point, frame, lead, modulus, fallback, lock_step, absences)
        super().__init__(radio, reset=reset)
        self._client = checked("client", client, Client)
        # A signal's handler may call `close` in the midst of any other call. So the thread is woken
        # without a lock, and a wait lets go of the session's lock however often that is held.
        self._work: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._progress = threading.Condition(self._lock)
        self._pause_is_over = threading.Event()
        self._thread = threading.Thread(target=self._run, name="aoisched-driver", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        with contextlib.suppress(SchedulerError) if kind else contextlib.nullcontext():
            self.close(CALL_SECONDS if kind else PATIENCE_SECONDS)

    def assignments(self, slot: int) -> list[Assignment]:
        waits = self._radio.lock_step and self._from_radio(self._radio.expect, slot)
        if waits and not self._settle(PATIENCE_SECONDS):
            raise self._gave_up(f"no plan for slot {slot}")
        return super().assignments(slot)

    def prepare(self, slot: int, timeout: float) -> bool:
        """Waits for the plans that are due by this slot, as at boot. False if they did not come."""
        seconds = seconds_to_wait(timeout)
        return self._from_radio(self._radio.expect, slot) and self._settle(seconds)

    def close(self, timeout: float = PATIENCE_SECONDS) -> None:
        """Sends what is queued. It raises UnavailableError if that stalls for so many seconds.

        If the server refuses the access point, that is raised at once. A signal's handler may
        call it.
        """
        seconds = seconds_to_wait(timeout)
        # If a handler interrupts another `close`, it must wait too, as it may end the process.
        if self._fork() or self._is_stopping:
            return
        try:
            with self._lock:
                self._feed(self._radio.close)
                self._wake()
                self._progress.notify_all()
                while left := self.queued_reports:
                    if not self._progress.wait_for(lambda: self._has_fewer_than(left), seconds):
                        raise self._gave_up(self._undelivered())
        finally:
            if not self._is_stopping:
                self._is_stopping = True
                self._pause_is_over.set()
                self._work.put(None)

    def _settle(self, seconds: float) -> bool:
        with self._lock:
            return self._progress.wait_for(self._is_settled, seconds)

    def _wake(self) -> None:
        if self._work.empty():
            self._work.put(None)

    def _run(self) -> None:
        session = self._session
        while not self._is_stopping:
            try:
                if not (call := self._feed(session.next_call)):
                    self._work.get()
                    continue
                reply = self._client._run(call, CALL_SECONDS, repeats=False)
                pause = self._feed(session.on_reply, reply)
            except Exception as error:
                pause = self._feed(session.on_error, error)
            with self._lock:
                self._progress.notify_all()
            if pause:
                self._pause_is_over.wait(pause)
