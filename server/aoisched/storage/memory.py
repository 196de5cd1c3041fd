"""A store that lasts as long as its process."""

import threading
from dataclasses import dataclass, field

from aoisched.storage.base import ConflictError, Position, Store, Stored, can_go_on_from


@dataclass
class _Life:
    start: Position
    snapshot: bytes
    entries: list[bytes] = field(default_factory=list)

    @property
    def latest(self) -> Position:
        return Position(self.start.key, self.start.sequence + len(self.entries))


class MemoryStore(Store):
    name = "memory"

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._keys: dict[str, int] = {}
        self._lives: dict[int, _Life] = {}

    def create(self, id: str, position: Position, snapshot: bytes) -> None:
        with self._lock:
            if id in self._keys:
                raise ConflictError
            self._keys[id] = position.key
            self._lives[position.key] = _Life(position, snapshot)

    def append(self, position: Position, entry: bytes) -> None:
        with self._lock:
            life = self._lives.get(position.key)
            if life is None or position.sequence != life.latest.sequence + 1:
                raise ConflictError
            life.entries.append(entry)

    def compact(self, position: Position, snapshot: bytes) -> None:
        with self._lock:
            life = self._lives.get(position.key)
            if life and (covered := position.sequence - life.start.sequence) > 0:
                self._lives[position.key] = _Life(position, snapshot, life.entries[covered:])

    def load(self, id: str, after: Position | None = None) -> Stored | None:
        with self._lock:
            if id not in self._keys:
                return None
            life = self._lives[self._keys[id]]
            if after and can_go_on_from(after, *life.start, life.latest.sequence):
                return Stored(
                    life.latest, None, life.entries[after.sequence - life.start.sequence :]
                )
            return Stored(life.latest, life.snapshot, life.entries[:])

    def delete(self, id: str) -> bool:
        with self._lock:
            return id in self._keys and bool(self._lives.pop(self._keys.pop(id)))

    def positions(self, after: str = "", limit: int | None = None) -> dict[str, Position]:
        with self._lock:
            ids = sorted(id for id in self._keys if id > after)[:limit]
            return {id: self._lives[self._keys[id]].latest for id in ids}

    def count(self) -> int:
        return len(self._keys)

    def close(self) -> None:
        """There is nothing to release."""
