"""The access points that are in memory: a turn for each, and a bound on the memory of all."""

import time
from collections import OrderedDict
from collections.abc import Callable
from itertools import takewhile

from aoisched.core import work
from aoisched.core.errors import quoted
from aoisched.core.limits import check_id
from aoisched.service.errors import CapacityError
from aoisched.service.turns import Turn
from aoisched.storage.base import Position
from aoisched.storage.journal import Journaled


class Slot:
    def __init__(self, id: str) -> None:
        self.id = id
        self.turn = Turn()
        self.journaled: Journaled | None = None
        self.claimed_bytes = 0
        self.last_used = 0.0
        self.callers = 0
        self.own_writes = 0
        """How many of the latest journal entries, in a row, this process wrote."""

    @property
    def state_seconds(self) -> float:
        """The estimate for one pass over its access point."""
        return work.state_seconds(self.claimed_bytes)

    def wrote_the_latest(self, stored: Position) -> bool:
        if not (self.journaled and self.own_writes):
            return False
        key, sequence = self.journaled.position
        return key == stored.key and sequence >= stored.sequence


class _HeldSlot:
    """An empty slot is forgotten when its last caller leaves."""

    def __init__(self, slot: Slot, slots: dict[str, Slot]) -> None:
        self._slot, self._slots = slot, slots

    async def __aenter__(self) -> Slot:
        slot = self._slot
        slot.callers += 1
        try:
            await slot.turn.acquire()
        except BaseException:
            self._leave()
            raise
        return slot

    async def __aexit__(self, *exception: object) -> None:
        self._leave()
        self._slot.turn.end()

    def _leave(self) -> None:
        slot = self._slot
        slot.callers -= 1
        if not slot.callers and not slot.claimed_bytes:
            del self._slots[slot.id]


class Cache:
    def __init__(self, most_bytes: int, *, evicts: bool) -> None:
        """With `evicts`, a claim that does not fit pushes out the access points longest idle."""
        self.most_bytes = most_bytes
        self.claimed_bytes = 0
        self._evicts = evicts
        self._slots: OrderedDict[str, Slot] = OrderedDict()
        """The longest idle first."""

    def turn(self, id: str, *, is_use: bool = True) -> "_HeldSlot":
        """For `async with`: the id's slot, in its turn."""
        if (slot := self._slots.get(id)) is None:
            check_id("access_point_id", id)
            slot = self._slots[id] = Slot(id)
        if is_use:
            slot.last_used = time.monotonic()
            self._slots.move_to_end(id)
        return _HeldSlot(slot, self._slots)

    def peek(self, id: str) -> Slot | None:
        return self._slots.get(id)

    def claimants(self) -> list[str]:
        return [id for id, slot in self._slots.items() if slot.claimed_bytes]

    def claim(self, slot: Slot, size: int, *, force: bool = False) -> None:
        """Sets the memory counted for a slot whose turn the caller has."""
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
        self._evict_while(lambda slot: slot.last_used < since)

    def _evict_while(self, is_due: Callable[[Slot], bool]) -> None:
        unused = (slot for slot in self._slots.values() if not slot.callers)
        evicted = []
        for slot in takewhile(is_due, unused):
            self.claimed_bytes -= slot.claimed_bytes
            evicted.append(slot.id)
        for id in evicted:
            del self._slots[id]
