"""Work that may be slow runs on threads, and that of one access point runs in turn.

So a call that waits for its access point holds no thread, and one whose caller gives up while it
waits is never run. Work that has begun is always finished: a thread cannot be cancelled.
"""

import asyncio
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

T = TypeVar("T")


class Lanes:
    """Only for use on the event loop."""

    def __init__(self, threads: Executor) -> None:
        self._threads = threads
        self._locks: dict[str, asyncio.Lock] = {}
        self._callers: Counter[str] = Counter()

    def is_idle(self, id: str) -> bool:
        return id not in self._locks

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)

    async def run_in_turn(self, id: str, work: Callable[[], T]) -> T:
        lock = self._locks.setdefault(id, asyncio.Lock())
        self._callers[id] += 1
        try:
            await lock.acquire()
        except asyncio.CancelledError:
            self._leave(id)
            raise

        def finish(done: asyncio.Future[T]) -> None:
            done.exception()  # Or asyncio logs the error of a call that was given up.
            lock.release()
            self._leave(id)

        running = asyncio.get_running_loop().run_in_executor(self._threads, work)
        running.add_done_callback(finish)
        await asyncio.wait([running])
        return running.result()

    def _leave(self, id: str) -> None:
        self._callers[id] -= 1
        if not self._callers[id]:
            del self._callers[id], self._locks[id]
