"""Where slow work runs, so that short work never waits behind long work.

Work that is estimated at a few milliseconds runs at once on the event loop. Longer work goes to a
*lane*: a first-come queue with threads of its own. Each lane takes work that is ten times as long
as that of the lane before it, and the operating system shares the processors among the lanes.
"""

import asyncio
import os
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from math import inf
from time import perf_counter
from typing import TypeVar

from aoisched.service.errors import OverloadedError
from aoisched.service.means import RecentMean
from aoisched.service.turns import finished

T = TypeVar("T")

QUICK_SECONDS = 0.005
_LANE_SECONDS = QUICK_SECONDS, 0.05, 0.5, 5.0, inf
"""The longest estimate that each lane takes."""
# A lane leaves a processor to the event loop. Its threads share one interpreter outside the
# kernels, so more than a few of them only make each other late.
_LANE_THREADS = min(max((os.cpu_count() or 1) - 1, 1), 4)
# As many as PostgreSQL connections, and as many again for what waits on them.
_WAITING_THREADS = 32

answer_by: ContextVar[float] = ContextVar("answer_by", default=inf)
"""When the current call should have its answer, on the clock of `perf_counter`."""


class NotBegunError(OverloadedError):
    """The work was dropped from its lane, and has changed nothing."""


class _Lane:
    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(_LANE_THREADS)
        self._job_count, self._estimated_seconds = 0, 0.0
        """Of all that is waiting or running."""
        self._slowness = RecentMean()
        """The time that work has really taken, for each second of its estimate."""

    def backlog_seconds(self) -> float:
        return self._estimated_seconds * self._slowness.value / _LANE_THREADS

    def is_late(self, seconds: float) -> bool:
        """An idle lane always tries, since only work that is done can correct its slowness."""
        end = perf_counter() + self.backlog_seconds() + seconds * self._slowness.value
        return self._job_count > 0 and end > answer_by.get()

    async def run(self, work: Callable[[], T], seconds: float, *, may_drop: bool) -> T:
        def timed() -> tuple[T, float]:
            started = perf_counter()
            return work(), perf_counter() - started

        self._job_count += 1
        self._estimated_seconds += seconds
        try:
            job = self.pool.submit(timed)
            outcome = asyncio.wrap_future(job)
            if may_drop:
                await _drop_if_cancelled(job, outcome)
            result, taken = await finished(outcome)
        finally:
            self._job_count -= 1
            self._estimated_seconds -= seconds
        self._slowness.note(taken, seconds)
        return result


async def _drop_if_cancelled(job: Future[T], outcome: asyncio.Future[T]) -> None:
    try:
        await asyncio.wait([outcome])
    except asyncio.CancelledError:
        if job.cancel():
            raise NotBegunError(0) from None


class Threads:
    def __init__(self) -> None:
        self.dropped_count = 0
        self._lanes = [_Lane() for _ in _LANE_SECONDS]
        self._waiters = ThreadPoolExecutor(_WAITING_THREADS)
        self._waiter_count = 0

    def has_room(self) -> bool:
        return self._waiter_count < _WAITING_THREADS

    async def run(self, work: Callable[[], T], seconds: float, *, may_drop: bool = False) -> T:
        """For work that computes for about so many seconds. Once it has begun, it is finished.

        With `may_drop` it raises NotBegunError if the work would end too late for the current
        call, or if the caller gives up while it waits.
        """
        if seconds <= QUICK_SECONDS:
            return work()
        return await self.run_in_lane(work, seconds, may_drop=may_drop)

    async def run_in_lane(
        self, work: Callable[[], T], seconds: float, *, may_drop: bool = False
    ) -> T:
        """The same for work that is not urgent, and so must not hold up any decision."""
        lane = self._lanes[bisect_left(_LANE_SECONDS, seconds)]
        try:
            if may_drop and lane.is_late(seconds):
                raise NotBegunError(lane.backlog_seconds())
            return await lane.run(work, seconds, may_drop=may_drop)
        except NotBegunError:
            self.dropped_count += 1
            raise

    async def wait(self, work: Callable[[], T]) -> T:
        """For work that mostly waits, for the store or for another process."""
        self._waiter_count += 1
        try:
            return await finished(asyncio.get_running_loop().run_in_executor(self._waiters, work))
        finally:
            self._waiter_count -= 1

    def close(self) -> None:
        for pool in (*(lane.pool for lane in self._lanes), self._waiters):
            pool.shutdown()
