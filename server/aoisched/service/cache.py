"""The access points that are in memory: a lock for each, and a bound on the memory of all."""

import threading
import time

from aoisched.core.errors import quoted
from aoisched.service.errors import BusyError, CapacityError
from aoisched.storage.journal import Journaled

_LOCK_SECONDS = 10.0
# An access point whose slot has this many callers is stuck or flooded. More would take the
# threads that the others need.
_MOST_WAITING = 64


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
        self._slots: dict[str, Slot] = {}

    def acquire(self, id: str) -> Slot:
        with self._lock:
            slot = self._slots.get(id) or self._slots.setdefault(id, Slot(id))
            if slot.callers >= _MOST_WAITING:
                raise BusyError(f"access point {quoted(id)} has {_MOST_WAITING} calls waiting")
            slot.callers += 1
        if not slot.lock.acquire(timeout=_LOCK_SECONDS):
            self._leave(slot)
            raise BusyError(f"access point {quoted(id)} is held up by an earlier call")
        return slot

    def release(self, slot: Slot) -> None:
        slot.last_used = time.monotonic()
        slot.lock.release()
        self._leave(slot)

    def _leave(self, slot: Slot) -> None:
        with self._lock:
            slot.callers -= 1
            if not slot.callers and not slot.claimed_bytes:
                del self._slots[slot.id]

    def slots(self) -> list[Slot]:
        with self._lock:
            return list(self._slots.values())

    def claim(self, slot: Slot, size: int, *, force: bool = False) -> None:
        """Sets the memory counted for a slot that the caller holds."""
        with self._lock:
            growth = size - slot.claimed_bytes
            if self._evicts and size <= self.most_bytes < self.claimed_bytes + growth:
                for other in sorted(self._slots.values(), key=lambda other: other.last_used):
                    if self.claimed_bytes + growth <= self.most_bytes:
                        break
                    self._evict(other)
            if growth > 0 and not force and self.claimed_bytes + growth > self.most_bytes:
                raise CapacityError(
                    f"access point {quoted(slot.id)} needs {size / 2**20:,.1f} MiB, which would "
                    f"pass the memory limit of {self.most_bytes >> 20:,} MiB (--max-memory-mib)"
                )
            self.claimed_bytes += growth
            slot.claimed_bytes = size

    def evict_idle(self, seconds: float) -> None:
        with self._lock:
            since = time.monotonic() - seconds
            for slot in [slot for slot in self._slots.values() if slot.last_used < since]:
                self._evict(slot)

    def _evict(self, slot: Slot) -> None:
        if not slot.callers:
            self.claimed_bytes -= slot.claimed_bytes
            del self._slots[slot.id]
