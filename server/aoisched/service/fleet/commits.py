"""Journal entries and snapshots on their way to the store.

Where a commit takes time, many entries share one. A snapshot holds nothing that the journal lacks,
so no answer waits for it.
"""

import asyncio
from functools import partial

from aoisched.service.threads import Threads
from aoisched.service.turns import finished
from aoisched.storage.base import Entry, Store
from aoisched.storage.journal import Journaled

_MOST_TOGETHER = 256
_LARGE_BYTES = 64 << 10
_MOST_SNAPSHOTS_BEHIND = 2


class Commits:
    def __init__(self, store: Store, threads: Threads) -> None:
        self._store = store
        self._threads = threads
        self._waiting: list[tuple[Entry, asyncio.Future[bool]]] = []
        self._writer: asyncio.Task[None] | None = None
        self._snapshots: set[asyncio.Task[None]] = set()

    async def append(self, entry: Entry) -> None:
        """As `Store.append`. Entries that arrive during one commit share the next."""
        if len(entry.data) <= _LARGE_BYTES:
            if not self._store.waits:
                return self._store.append(*entry)
            written: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
            self._waiting.append((entry, written))
            self._writer = self._writer or asyncio.create_task(self._write())
            if await finished(written):
                return None
        # In a commit of its own, it can wait for a lock or fail without delaying other entries.
        return await self._threads.wait(partial(self._store.append, *entry))

    async def compact(self, journaled: Journaled, snapshot: Entry) -> None:
        """Returns at once, unless so many are being written that they would pile up in memory."""
        write = partial(journaled.write_snapshot, snapshot)
        if len(self._snapshots) >= _MOST_SNAPSHOTS_BEHIND:
            return await self._threads.wait(write)
        self._snapshots.add(writing := asyncio.create_task(self._threads.wait(write)))
        return writing.add_done_callback(self._snapshots.discard)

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
