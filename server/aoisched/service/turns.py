"""The one rule: all state belongs to the event loop, and an access point to whoever has its turn.

A turn lasts from looking at an access point until its change is committed. Its holder may lend
slow work to `threads`, and waits for it. So a call that waits for its turn holds no thread, one
whose caller gives up meanwhile is never run, and one that has begun is always finished.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from time import perf_counter
from typing import TypeVar

T = TypeVar("T")

_MOMENT_SECONDS = 0.00005
# As many turns of the event loop as gRPC needs to hand over a call.
_TURNS_OF_A_PAUSE = 3


class Turn(asyncio.Lock):
    """Use it with `async with`."""

    async def __aexit__(self, *exception: object) -> None:
        self.end()

    def end(self) -> None:
        self.release()
        if (task := asyncio.current_task()) and task.cancelling():
            raise asyncio.CancelledError  # `finished` has held it back until now.


async def finished(future: asyncio.Future[T]) -> T:
    """Waits for it even if the caller is cancelled, as neither a thread nor a commit can be."""
    while not future.done():
        with suppress(asyncio.CancelledError):
            await asyncio.shield(future)
    return future.result()


async def in_slices(items: Iterable[T]) -> AsyncIterator[T]:
    """For a long job on the event loop. It gets half of a busy loop, and all of an idle one."""
    owed, resumed = 0.0, perf_counter()
    for item in items:
        owed += perf_counter() - resumed
        while owed > _MOMENT_SECONDS:
            paused = perf_counter()
            for _ in range(_TURNS_OF_A_PAUSE):
                await asyncio.sleep(0)
            others = perf_counter() - paused
            owed = owed - others if others > _MOMENT_SECONDS else 0.0
        resumed = perf_counter()
        yield item
