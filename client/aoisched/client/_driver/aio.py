"""The driver that runs its errands in an asyncio task."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Iterable
from typing import Self

from aoisched.client._aio import AsyncClient
from aoisched.client._calls import Call
from aoisched.client._driver.absences import Absence
from aoisched.client._driver.base import CALL_SECONDS, PATIENCE_SECONDS, BaseDriver, seconds_to_wait
from aoisched.client._driver.desk import Desk
from aoisched.client._driver.fallback import Fallback
from aoisched.client._driver.pace import Pace
from aoisched.client._errors import SchedulerError, UnavailableError
from aoisched.client._messages import checked
from aoisched.client._values import AccessPoint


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
        desk = Desk(access_point, Pace(frame, lead), modulus, fallback, lock_step=lock_step)
        super().__init__(desk, absences, reset=reset)
        self._client = checked("client", client, AsyncClient)
        self._work, self._progress = asyncio.Event(), asyncio.Event()
        self._loop, self._thread = asyncio.get_running_loop(), threading.get_ident()
        self._loop_had_turn = threading.Event()
        self._loop_had_turn.set()
        self._is_stopping = False
        self._task = self._loop.create_task(self._run())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        with contextlib.suppress(SchedulerError) if kind else contextlib.nullcontext():
            await self.close(CALL_SECONDS if kind else PATIENCE_SECONDS)

    async def prepare(self, slot: int, timeout: float) -> bool:
        seconds = seconds_to_wait(timeout)
        self._check_loop()
        is_believed = self._at_desk(self._desk.expect, slot)
        return is_believed and await self._wait_for(self._is_settled, seconds)

    async def close(self, timeout: float = PATIENCE_SECONDS) -> None:
        seconds = seconds_to_wait(timeout)
        if self._fork() or self._desk.is_flushing:
            return
        self._check_loop()
        self._start_closing()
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
        with self._desk.lock:
            if not self._errands.is_done:
                self._work.set()

    def _call_in_loop(self, callback: Callable[[], None]) -> None:
        with contextlib.suppress(RuntimeError):  # The loop is closed, which `_delay` will say.
            self._loop.call_soon_threadsafe(callback)

    def _delay(self) -> SchedulerError:
        if not self._loop_had_turn.is_set():
            return UnavailableError(
                "the driver's event loop has not run since an earlier slot; "
                "await between slots, or use Driver, which has a thread",
                "LOOP_BLOCKED",
            )
        self._loop_had_turn.clear()
        self._call_in_loop(self._loop_had_turn.set)
        return super()._delay()

    async def _run(self) -> None:
        try:
            await self._run_errands()
        except asyncio.CancelledError:
            if not self._is_stopping:
                await self._run_until_flushed()
            raise
        finally:
            self._progress.set()

    async def _run_until_flushed(self) -> None:
        """The loop may be about to end, with nobody left to call `close`."""
        self._errands.is_in_haste = True
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(CALL_SECONDS) as limit:
                    await self._run_errands(limit)
        finally:
            self._errands.is_in_haste = False

    async def _run_errands(self, limit: asyncio.Timeout | None = None) -> None:
        """With a `limit` it ends once the queue is empty, and puts that off while it shrinks."""
        errands = self._errands.run()
        step = next(errands)
        while (left := len(self._desk.outbox.queue)) or not limit:
            result = None
            if step is None:
                await self._work.wait()
                self._work.clear()
            elif not isinstance(step, Call):
                await asyncio.sleep(step)
            try:
                if isinstance(step, Call):
                    result = await self._client._run(step, CALL_SECONDS, repeats=False)
            except Exception as error:
                step = errands.throw(error)
            else:
                step = errands.send(result)
            if limit and len(self._desk.outbox.queue) < left:
                limit.reschedule(self._loop.time() + CALL_SECONDS)
            self._progress.set()
