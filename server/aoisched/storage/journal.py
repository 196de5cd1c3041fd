"""An access point in memory, together with its place in a store."""

import logging
import secrets

from aoisched.core.access_point import AccessPoint
from aoisched.core.errors import quoted
from aoisched.core.network.config import Change
from aoisched.storage import codec
from aoisched.storage.base import Entry, Position, Store, StoreDamagedError, StoreError

_log = logging.getLogger(__name__)

SNAPSHOT_EVERY = 256
_MOST_JOURNAL_BYTES = 4 << 20
# A replay takes as long as the epochs in it, and a plan has many.
_MOST_JOURNAL_EPOCHS = 512


class Journaled:
    """The caller changes `access_point` and then appends the entry for that fact.

    If that fails, memory is ahead of the store, and the object must be thrown away.
    """

    def __init__(self, store: Store, access_point: AccessPoint, position: Position) -> None:
        self.access_point = access_point
        self.position = position
        self._store = store
        self._journal_bytes = 0
        self._journal_epochs = position.key % _MOST_JOURNAL_EPOCHS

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
                cached = cls(store, codec.decode_snapshot(stored.snapshot), stored.position)
            assert cached is not None
            for entry in stored.entries:
                _replay(cached.access_point, codec.decode_fact(entry))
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

    def entry_for(self, fact: codec.Fact) -> Entry:
        key, sequence = self.position
        return Entry(Position(key, sequence + 1), codec.encode_fact(fact))

    def advance(self, entry: Entry, fact: codec.Fact) -> bool:
        """The entry has been appended. True if it is time for a snapshot."""
        self.position = entry.position
        self._journal_bytes += len(entry.data)
        self._journal_epochs += 0 if isinstance(fact, Change) else len(fact.reports)
        # Both counts start from the random key, which spreads the snapshots of access points that
        # run in step. A change takes as long to replay as a snapshot to load, so none is left.
        return (
            sum(entry.position) % SNAPSHOT_EVERY == 0
            or self._journal_bytes > _MOST_JOURNAL_BYTES
            or self._journal_epochs > _MOST_JOURNAL_EPOCHS
            or isinstance(fact, Change)
        )

    def snapshot(self) -> Entry:
        self._journal_bytes = self._journal_epochs = 0
        return Entry(self.position, codec.encode_snapshot(self.access_point))

    def write_snapshot(self, snapshot: Entry) -> None:
        """The access point may go on meanwhile."""
        try:
            self._store.compact(*snapshot)
        except StoreError as error:
            _log.warning("a snapshot failed, and the journal keeps its entries: %s", error)


def _replay(access_point: AccessPoint, fact: codec.Fact) -> None:
    if isinstance(fact, Change):
        access_point.reconfigure(fact.applied_to(access_point.config), fact.request_id)
    else:
        access_point.handle(*fact)
