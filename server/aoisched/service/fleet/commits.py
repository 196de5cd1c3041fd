"""Journal entries on their way to the store. Where a commit takes time, many share one."""

import asyncio
from functools import partial

from aoisched.service.turns import Threads, finished
from aoisched.storage.base import Entry, Store

_MOST_TOGETHER = 256
_LARGE_BYTES = 64 << 10


class Commits:
    def __init__(self, store: Store, threads: Threads) -> None:
        self._store = store
        self._threads = threads
        self._waiting: list[tuple[Entry, asyncio.Future[bool]]] = []
        self._writer: asyncio.Task[None] | None = None

    async def append(self, entry: Entry) -> None:
        """As `Store.append`. No entry waits for company: it joins those that came meanwhile."""
        if len(entry.data) <= _LARGE_BYTES:
            if not self._store.waits:
                return self._store.append(*entry)
            written: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
            self._waiting.append((entry, written))
            self._writer = self._writer or asyncio.create_task(self._write())
            if await finished(written):
                return None
        # Alone, it can wait for a lock or lose its race and trouble nobody.
        return await self._threads.wait(partial(self._store.append, *entry))

    async def _write(self) -> None:
        while batch := self._waiting[:_MOST_TOGETHER]:
            del self._waiting[:_MOST_TOGETHER]
            entries = [entry for entry, _ in batch]
            try:
                keys = await self._threads.wait(partial(self._store.append_some, entries))
            except Exception as error:
                for _, written in batch:
                    written.set_exception(error)
            else:
                for entry, written in batch:
                    written.set_result(entry.position.key in keys)
        self._writer = None
