"""The default store: one SQLite file, used by one process."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from aoisched.storage import sqlite_file, sqlite_wal
from aoisched.storage.base import (
    ConflictError,
    Position,
    Store,
    Stored,
    StoreError,
    can_go_on_from,
    check_unbroken,
)
from aoisched.storage.sqlite_health import Health

# A large snapshot is written in parts, so that other access points can commit between them.
# It counts only once its access point's row names its sequence number.
_PART_BYTES = 64 << 10
_PAUSE_SECONDS = 0.0002

_LATEST = """coalesce(
    (SELECT max(sequence) FROM journal WHERE key = access_points.key), snapshot_sequence
)"""


class SqliteStore(Store):
    def __init__(self, path: Path, *, sync: bool = False, upgrade: bool = True) -> None:
        self._lock = threading.Lock()
        with ExitStack() as resources:
            try:
                self._path = path = path.expanduser().resolve()
                if path.is_dir():
                    raise StoreError(f"the store {path} is a folder; name a file")
                if not path.parent.is_dir():
                    raise StoreError(f"cannot open the store {path}: there is no such folder")
                lock_path = Path(f"{path}.lock")
                resources.enter_context(filelock.FileLock(lock_path, 0, thread_local=False))
                self._connection = sqlite_file.connect(path, sync=sync, upgrade=upgrade)
                resources.callback(self._connection.close)
                self._connection.execute(
                    "DELETE FROM snapshot_parts WHERE (key, sequence) NOT IN "
                    "(SELECT key, snapshot_sequence FROM access_points)"
                )
                # Nobody else writes, and to ask SQLite would double the time of an append.
                self._latest: dict[int, int] = dict(
                    self._connection.execute(f"SELECT key, {_LATEST} FROM access_points")
                )
                self._health = Health(path, self._connection, lock_path)
                self._checkpointer = sqlite_wal.Checkpointer(
                    path, self._lock, self._health.checkpoint, self._health.recheck
                )
            except filelock.Timeout:
                raise StoreError(f"the store {path} is in use by another process") from None
            except (OSError, RuntimeError) as error:
                raise StoreError(f"cannot open the store {path}: {error}") from None
            except sqlite3.Error as error:
                raise sqlite_file.translated(error, path) from None
            self._resources = resources.pop_all()
        self.name = str(path)
        self.waits = sync

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            if not self._health.is_ready:
                self._health.check_in_place()
            try:
                with self._connection:
                    self._connection.execute("BEGIN")
                    yield self._connection
            except sqlite3.IntegrityError:
                raise ConflictError from None
            except sqlite3.Error as error:
                raise self._health.failure(error) from None
            self._health.check_in_place()

    def create(self, id: str, position: Position, snapshot: bytes) -> None:
        with self._writing(position, snapshot) as connection:
            row = (position.key, id.encode(), position.sequence)
            connection.execute("INSERT INTO access_points VALUES (?, ?, ?)", row)
        self._latest[position.key] = position.sequence

    def append(self, position: Position, entry: bytes) -> None:
        with self._lock:
            if not self._health.is_ready:
                self._health.check_in_place()
            key, sequence = position
            if self._latest.get(key) != sequence - 1:
                raise ConflictError
            try:
                self._connection.execute("INSERT INTO journal VALUES (?, ?, ?)", (*position, entry))
            except sqlite3.Error as error:
                raise self._health.failure(error) from None
            self._latest[key] = sequence
            self._health.check_in_place()
        self._checkpointer.note_write(len(entry))

    def compact(self, position: Position, snapshot: bytes) -> None:
        is_older = "key = ?1 AND snapshot_sequence < ?2"
        with self._transaction() as connection:
            query = f"SELECT 1 FROM access_points WHERE {is_older}"
            if not connection.execute(query, position).fetchone():
                return
        with self._writing(position, snapshot) as connection:
            update = f"UPDATE access_points SET snapshot_sequence = ?2 WHERE {is_older}"
            connection.execute(update, position)
            connection.execute("DELETE FROM journal WHERE key = ? AND sequence <= ?", position)
        # Its own too, if a later snapshot or a deletion has overtaken it.
        self._drop_parts(position.key, 0, position.sequence)

    @contextmanager
    def _writing(self, position: Position, snapshot: bytes) -> Iterator[sqlite3.Connection]:
        """Writes a snapshot, and yields the transaction of its last part."""
        starts = range(0, len(snapshot) or 1, _PART_BYTES)
        try:
            for part, start in enumerate(starts):
                data = memoryview(snapshot)[start : start + _PART_BYTES]
                with self._transaction() as connection:
                    insert = "INSERT OR REPLACE INTO snapshot_parts VALUES (?, ?, ?, ?)"
                    connection.execute(insert, (*position, part, data))
                    if start == starts[-1]:
                        yield connection
                self._checkpointer.note_write(len(data))
                if part % 4 == 3:
                    time.sleep(_PAUSE_SECONDS)
        except (StoreError, ConflictError):
            self._drop_parts(position.key, position.sequence, position.sequence)
            raise

    def _drop_parts(self, key: int, first: int, last: int) -> None:
        """Frees the parts of snapshots that are not in use. What is left goes at the next start."""
        delete = """
            DELETE FROM snapshot_parts WHERE rowid IN (
                SELECT rowid FROM snapshot_parts WHERE key = ?1 AND sequence BETWEEN ?2 AND ?3
                AND sequence IS NOT (SELECT snapshot_sequence FROM access_points WHERE key = ?1)
                LIMIT 16
            )"""
        with suppress(StoreError):
            while True:
                with self._transaction() as connection:
                    if connection.execute(delete, (key, first, last)).rowcount < 16:
                        return
                time.sleep(_PAUSE_SECONDS)

    def load(self, id: str, after: Position | None = None) -> Stored | None:
        with self._transaction() as connection:
            query = f"SELECT key, snapshot_sequence, {_LATEST} FROM access_points WHERE id = ?"
            if not (row := connection.execute(query, (id.encode(),)).fetchone()):
                return None
            key, first, latest = row
            self._latest[key] = latest
            snapshot = None
            if after and can_go_on_from(after, key, first, latest):
                first = after.sequence
            else:
                query = (
                    "SELECT CAST(data AS BLOB) FROM snapshot_parts "
                    "WHERE key = ? AND sequence = ? ORDER BY part"
                )
                snapshot = b"".join(data for (data,) in connection.execute(query, (key, first)))
            query = (
                "SELECT CAST(entry AS BLOB) FROM journal "
                "WHERE key = ? AND sequence > ? ORDER BY sequence"
            )
            entries = [entry for (entry,) in connection.execute(query, (key, first))]
        check_unbroken(id, first, latest, entries)
        return Stored(Position(key, latest), snapshot, entries)

    def delete(self, id: str) -> bool:
        with self._transaction() as connection:
            query = "SELECT key FROM access_points WHERE id = ?"
            if not (row := connection.execute(query, (id.encode(),)).fetchone()):
                return False
            connection.execute("DELETE FROM access_points WHERE key = ?", row)
            connection.execute("DELETE FROM journal WHERE key = ?", row)
        self._latest.pop(row[0], None)
        self._drop_parts(row[0], 0, 2**63 - 1)
        return True

    def positions(self, after: str = "", limit: int | None = None) -> dict[str, Position]:
        query = f"SELECT id, key, {_LATEST} FROM access_points WHERE id > ? ORDER BY id LIMIT ?"
        with self._transaction() as connection:
            rows = connection.execute(query, (after.encode(), limit or -1)).fetchall()
        return {id.decode(): Position(key, latest) for id, key, latest in rows}

    def count(self) -> int:
        with self._transaction() as connection:
            return int(connection.execute("SELECT count(*) FROM access_points").fetchone()[0])

    def is_ready(self) -> bool:
        return self._health.is_ready

    def close(self) -> None:
        self._checkpointer.close()
        with self._lock, ExitStack() as guard:
            if not self._health.is_file_intact():
                # The last connection to close moves the log into the file, whatever that now holds.
                with suppress(sqlite3.Error, UnicodeError):
                    sqlite_wal.read_marks(guard.enter_context(sqlite_wal.reading(self._path)))
            self._resources.close()
