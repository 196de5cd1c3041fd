"""The driver that runs its errands in an asyncio task."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from typing import Self

from aoisched.client._aio import AsyncClient
from aoisched.client._calls import Call
from aoisched.client._connection import seconds_of
from aoisched.client._driver.absences import Absence
from aoisched.client._driver.base import CALL_SECONDS, PATIENCE_SECONDS, BaseDriver
from aoisched.client._driver.desk import Desk, Fallback
from aoisched.client._errors import SchedulerError
from aoisched.client._messages import checked
from aoisched.client._values import AccessPoint


class AsyncDriver(BaseDriver):
    """`Driver` for asyncio. Make it in the running loop, and let that loop run between slots.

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
        desk = Desk(access_point, frame, lead, modulus, fallback)
        desk.set_absences(absences)
        super().__init__(desk, lock_step=lock_step, reset=reset)
        self._client = checked("client", client, AsyncClient)
        self._work, self._progress = asyncio.Event(), asyncio.Event()
        self._task = asyncio.get_running_loop().create_task(self._run())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        with contextlib.suppress(SchedulerError) if kind else contextlib.nullcontext():
            await self.close(0 if kind else PATIENCE_SECONDS)

    async def prepare(self, slot: int, timeout: float) -> bool:
        self.has_plan(slot)
        return await self._wait_for(self._is_settled, seconds_of(timeout))

    async def close(self, timeout: float = PATIENCE_SECONDS) -> None:
        if self._desk.is_flushing:
            return
        self._desk.is_flushing = True
        self._wake()
        try:
            while left := self.queued_reports:
                if not await self._wait_for(lambda: self.queued_reports < left, timeout):
                    raise self._undelivered()
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _wait_for(self, condition: Callable[[], bool], seconds: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._progress.clear()
                    await self._progress.wait()
        return condition()

    def _wake(self) -> None:
        self._work.set()

    async def _run(self) -> None:
        errands = self._errands.run()
        step = next(errands)
        while True:
            result = None
            if step is None:
                await self._work.wait()
                self._work.clear()
            elif not isinstance(step, Call):
                await asyncio.sleep(step)
            try:
                if isinstance(step, Call):
                    result = await self._client._run(step, CALL_SECONDS)
            except SchedulerError as error:
                step = errands.throw(error)
            else:
                step = errands.send(result)
            self._progress.set()
