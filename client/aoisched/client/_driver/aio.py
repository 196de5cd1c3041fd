"""The driver that runs its session in an asyncio task."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Iterable
from typing import Self

from aoisched.client._aio import AsyncClient
from aoisched.client._driver.absences import Absence
from aoisched.client._driver.base import CALL_SECONDS, PATIENCE_SECONDS, BaseDriver, seconds_to_wait
from aoisched.client._driver.fallback import Fallback
from aoisched.client._driver.radio import RadioSide
from aoisched.client._errors import SchedulerError, UnavailableError
from aoisched.client._messages import checked
from aoisched.client._values import AccessPoint, Assignment

_LOOP_BLOCKED = (
    "the driver's event loop has not run since an earlier slot; "
    "await between slots, or use Driver, which has a thread"
)


class AsyncDriver(BaseDriver):
    """`Driver` for asyncio. Make it in the running loop, and let that loop run between slots.

    Any thread may make the calls that do not wait. When it is cancelled, it sends what is queued.
    In `lock_step`, await `prepare` before each call of `assignments`.
    """

    def __init__(
        self,
        client: AsyncClient,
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
        self._client = checked("client", client, AsyncClient)
        self._work, self._progress = asyncio.Event(), asyncio.Event()
        self._loop, self._thread = asyncio.get_running_loop(), threading.get_ident()
        self._loop_had_turn = threading.Event()
        self._loop_had_turn.set()
        self._task = self._loop.create_task(self._run())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        with contextlib.suppress(SchedulerError) if kind else contextlib.nullcontext():
            await self.close(CALL_SECONDS if kind else PATIENCE_SECONDS)

    def assignments(self, slot: int) -> list[Assignment]:
        before, is_blocked = self.fallback_epochs, not self._loop_had_turn.is_set()
        obstacle = UnavailableError(_LOOP_BLOCKED, "LOOP_BLOCKED") if is_blocked else None
        grants = self._from_radio(self._radio.assignments, slot, obstacle)
        if self.fallback_epochs > before and not is_blocked:
            self._loop_had_turn.clear()
            self._call_in_loop(self._loop_had_turn.set)
        return grants

    async def prepare(self, slot: int, timeout: float) -> bool:
        seconds = seconds_to_wait(timeout)
        self._check_loop()
        is_believed = self._from_radio(self._radio.expect, slot)
        return is_believed and await self._wait_for(self._is_settled, seconds)

    async def close(self, timeout: float = PATIENCE_SECONDS) -> None:
        seconds = seconds_to_wait(timeout)
        if self._fork() or self._radio.is_closing:
            return
        self._check_loop()
        self._feed(self._radio.close)
        self._wake()
        self._progress.set()
        try:
            try:
                is_flushed = await self._flush(seconds)
            except asyncio.CancelledError:
                with contextlib.suppress(SchedulerError):
                    await self._flush(min(seconds, CALL_SECONDS))
                raise
            if not is_flushed:
                raise self._gave_up(self._undelivered())
        finally:
            self._is_stopping = True
            self._task.cancel()
            await asyncio.wait([self._task])

    def _check_loop(self) -> None:
        if asyncio.get_running_loop() is not self._loop:
            raise SchedulerError("an AsyncDriver can wait only in the event loop that made it")

    async def _flush(self, seconds: float) -> bool:
        while left := self.queued_reports:
            if not await self._wait_for(lambda: self._has_fewer_than(left), seconds):
                return False
        return True

    async def _wait_for(self, condition: Callable[[], bool], seconds: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._progress.clear()
                    self._rouse()
                    await self._progress.wait()
        return condition()

    def _wake(self) -> None:
        if threading.get_ident() == self._thread and self._loop.is_running():
            self._rouse()
        else:
            self._call_in_loop(self._rouse)

    def _rouse(self) -> None:
        """Whoever cancels all tasks cancels this one too, though the radio may go on."""
        if self._task.done() and not self._is_stopping:
            self._task = self._loop.create_task(self._run())
        with self._lock:
            if not self._session.is_idle:
                self._work.set()

    def _call_in_loop(self, callback: Callable[[], None]) -> None:
        with contextlib.suppress(RuntimeError):  # The loop is closed, which `error` will say.
            self._loop.call_soon_threadsafe(callback)

    async def _run(self) -> None:
        try:
            while True:
                await self._step()
        except asyncio.CancelledError:
            if not self._is_stopping:
                await self._drain()
            raise
        finally:
            self._progress.set()

    async def _drain(self) -> None:
        """The loop may be about to end, with nobody left to call `close`."""
        self._session.is_draining, queue = True, self._radio.outbox.queue
        try:
            with contextlib.suppress(TimeoutError):
                while left := len(queue):
                    async with asyncio.timeout(CALL_SECONDS):
                        while len(queue) >= left:
                            await self._step()
        finally:
            self._session.is_draining = False

    async def _step(self) -> None:
        session = self._session
        try:
            if not (call := self._feed(session.next_call)):
                await self._work.wait()
                self._work.clear()
                return
            reply = await self._client._run(call, CALL_SECONDS, repeats=False)
            pause = self._feed(session.on_reply, reply)
        except Exception as error:
            pause = self._feed(session.on_error, error)
        self._progress.set()
        if pause:
            await asyncio.sleep(pause)
