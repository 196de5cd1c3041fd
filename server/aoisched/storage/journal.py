"""An access point in memory, together with its place in a store."""

import logging
import secrets

from aoisched.core import work
from aoisched.core.access_point import AccessPoint
from aoisched.core.errors import quoted
from aoisched.core.network.config import Change
from aoisched.storage import codec
from aoisched.storage.base import Entry, Position, Store, StoreDamagedError, StoreError

_log = logging.getLogger(__name__)

# A journal is replaced by a snapshot before it passes any of these.
SNAPSHOT_EVERY = 256
"""Entries."""
MOST_JOURNAL_EPOCHS = 512
MOST_REPLAY_SECONDS = 2.0
"""By the estimate of `work`."""
_MOST_JOURNAL_BYTES = 4 << 20


class Journaled:
    """The caller changes `access_point` and then appends the entry for that fact.

    If that fails, memory is ahead of the store, and the object must be thrown away.
    """

    def __init__(self, store: Store, access_point: AccessPoint, position: Position) -> None:
        self.access_point = access_point
        self.position = position
        self._store = store
        # A new one starts at a random level, which spreads the snapshots of those that run in step.
        self._fullness = 0.0 if position.sequence else position.key % 1_000 / 1_000

    @classmethod
    def create(cls, store: Store, access_point: AccessPoint) -> "Journaled":
        position = Position(secrets.randbits(63), 0)
        store.create(access_point.config.id, position, codec.encode_snapshot(access_point))
        return cls(store, access_point, position)

    @classmethod
    def load(cls, store: Store, id: str, cached: "Journaled | None" = None) -> "Journaled | None":
        """The access point as it is stored now. `cached` is brought up to date if it can be."""
        stored = store.load(id, cached.position if cached else None)
        if stored is None:
            return None
        try:
            if stored.snapshot is not None:
                key, sequence = stored.position
                taken_at = Position(key, sequence - len(stored.entries))
                cached = cls(store, codec.decode_snapshot(stored.snapshot), taken_at)
            assert cached is not None
            for entry in stored.entries:
                cached._replay(entry)
            if cached.access_point.config.id != id:
                raise ValueError("its snapshot has another id")
        except MemoryError:
            raise
        except Exception as error:
            raise StoreDamagedError(
                f"{store.name} is damaged: access point {quoted(id)} cannot be read ({error}); "
                "restore a backup"
            ) from error
        cached.position = stored.position
        return cached

    def _replay(self, data: bytes) -> None:
        access_point, fact, seconds = self.access_point, codec.decode_fact(data), 0.0
        if isinstance(fact, Change):
            access_point.reconfigure(fact.applied_to(access_point.config), fact.request_id)
        else:
            seconds = work.call_seconds(access_point, fact.reports, fact.question)
            access_point.handle(*fact)
        self._fullness += _share_of_journal(data, fact, seconds)

    def entry_for(self, fact: codec.Fact) -> Entry:
        key, sequence = self.position
        return Entry(Position(key, sequence + 1), codec.encode_fact(fact))

    def advance(self, entry: Entry, fact: codec.Fact, seconds: float = 0.0) -> bool:
        """The entry, with so much work, has been appended. True if it is time for a snapshot."""
        self.position = entry.position
        self._fullness += _share_of_journal(entry.data, fact, seconds)
        return self._fullness >= 1

    def snapshot(self) -> Entry:
        self._fullness = 0.0
        return Entry(self.position, codec.encode_snapshot(self.access_point))

    def write_snapshot(self, snapshot: Entry) -> None:
        """The access point may go on meanwhile."""
        try:
            self._store.compact(*snapshot)
        except StoreError as error:
            _log.warning("a snapshot failed, and the journal keeps its entries: %s", error)


def _share_of_journal(data: bytes, fact: codec.Fact, seconds: float) -> float:
    """A change fills it: it takes as long to replay as a snapshot to load."""
    if isinstance(fact, Change):
        return 1.0
    return max(
        1 / SNAPSHOT_EVERY,
        max(len(fact.reports), len(fact.decisions)) / MOST_JOURNAL_EPOCHS,
        seconds / MOST_REPLAY_SECONDS,
        len(data) / _MOST_JOURNAL_BYTES,
    )
