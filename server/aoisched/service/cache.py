"""The access points that are in memory: a lock for each, and a bound on the memory of all."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import takewhile

from aoisched.core.errors import quoted
from aoisched.core.limits import check_id
from aoisched.service.errors import CapacityError
from aoisched.storage.journal import Journaled


class Slot:
    """Its lock guards the other fields."""

    def __init__(self, id: str) -> None:
        self.id = id
        self.lock = threading.Lock()
        self.journaled: Journaled | None = None
        self.claimed_bytes = 0
        self.last_used = 0.0
        self.callers = 0
        self.own_writes = 0
        """How many of the latest journal entries, in a row, this process wrote."""


class Cache:
    def __init__(self, most_bytes: int, *, evicts: bool) -> None:
        """With `evicts`, a claim that does not fit pushes out the access points longest idle."""
        self.most_bytes = most_bytes
        self.claimed_bytes = 0
        self._evicts = evicts
        self._lock = threading.Lock()
        self._slots: OrderedDict[str, Slot] = OrderedDict()
        """The longest idle first."""

    @contextmanager
    def holding(self, id: str) -> Iterator[Slot]:
        """The id's slot, locked. An empty one is forgotten when its last caller leaves."""
        check_id("access_point_id", id)
        with self._lock:
            slot = self._slots.get(id) or self._slots.setdefault(id, Slot(id))
            slot.callers += 1
            slot.last_used = time.monotonic()
            self._slots.move_to_end(id)
        try:
            with slot.lock:
                yield slot
        finally:
            with self._lock:
                slot.callers -= 1
                if not slot.callers and not slot.claimed_bytes:
                    del self._slots[id]

    def peek(self, id: str) -> Slot | None:
        return self._slots.get(id)

    def slots(self) -> list[Slot]:
        with self._lock:
            return list(self._slots.values())

    def claim(self, slot: Slot, size: int, *, force: bool = False) -> None:
        """Sets the memory counted for a slot that the caller holds."""
        with self._lock:
            growth = size - slot.claimed_bytes
            if self._evicts and size <= self.most_bytes:
                self._evict_while(lambda _: self.claimed_bytes + growth > self.most_bytes)
            if growth > 0 and not force and self.claimed_bytes + growth > self.most_bytes:
                raise CapacityError(
                    f"access point {quoted(slot.id)} needs {size / 2**20:,.1f} MiB, which would "
                    f"pass the memory limit of {self.most_bytes >> 20:,} MiB (--max-memory-mib)"
                )
            self.claimed_bytes += growth
            slot.claimed_bytes = size

    def evict_idle(self, seconds: float) -> None:
        since = time.monotonic() - seconds
        with self._lock:
            self._evict_while(lambda slot: slot.last_used < since)

    def _evict_while(self, is_due: Callable[[Slot], bool]) -> None:
        unused = (slot for slot in self._slots.values() if not slot.callers)
        evicted = []
        for slot in takewhile(is_due, unused):
            self.claimed_bytes -= slot.claimed_bytes
            evicted.append(slot.id)
        for id in evicted:
            del self._slots[id]
