"""The SQLite file itself: opening it safely, its errors, its checkpoints and its backup."""

import logging
import os
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

from aoisched.storage.base import (
    FORMAT_VERSION,
    StoreDamagedError,
    StoreError,
    StoreFullError,
    StoreUnavailableError,
    check_version,
)

_log = logging.getLogger(__name__)

_APPLICATION_ID = int.from_bytes(b"AoIS")
_CHECKPOINT_PAGES = 3_000
_SCHEMA = f"""
BEGIN;
CREATE TABLE access_points (
    key INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    snapshot_sequence INTEGER NOT NULL
);
CREATE TABLE snapshot_parts (
    key INTEGER NOT NULL,
    sequence INTEGER NOT NULL,
    part INTEGER NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (key, sequence, part)
);
CREATE TABLE journal (
    key INTEGER NOT NULL,
    sequence INTEGER NOT NULL,
    entry BLOB NOT NULL,
    PRIMARY KEY (key, sequence)
) WITHOUT ROWID;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


def translated(error: sqlite3.Error, path: Path) -> StoreError:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code == sqlite3.SQLITE_FULL:
        return StoreFullError(f"cannot write to the store {path}: the disk is full")
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
        return StoreDamagedError(f"{path} is damaged, or is not an aoisched store: {error}")
    hint = "; is the disk full or failing?" if code == sqlite3.SQLITE_IOERR else ""
    return StoreUnavailableError(f"cannot use the store {path}: {error}{hint}")


def connect(path: Path, *, sync: bool, upgrade: bool) -> sqlite3.Connection:
    """Opens a store, or makes one in an empty file. Any other file is left as it was."""
    connection = sqlite3.connect(path, timeout=1, isolation_level=None, check_same_thread=False)
    try:
        is_new = _check(connection, path)
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
        connection.execute(f"PRAGMA fullfsync = {sync}")  # Or macOS stops at the drive's cache.
        connection.execute("PRAGMA secure_delete = OFF")
        # Only a backstop, should the Checkpointer fall behind.
        connection.execute(f"PRAGMA wal_autocheckpoint = {5 * _CHECKPOINT_PAGES}")
        connection.execute(f"PRAGMA journal_size_limit = {16 << 20}")
        if is_new:
            connection.executescript(_SCHEMA)
            _log.warning("there was no store at %s, so a new and empty one was made", path)
        elif upgrade and connection.execute("PRAGMA user_version").fetchone()[0] < FORMAT_VERSION:
            # The tables are the same, and `codec` reads what is in them.
            connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            _log.info("upgraded %s to format version %d", path, FORMAT_VERSION)
    except BaseException as error:
        connection.close()
        if isinstance(error, UnicodeDecodeError):  # SQLite's own message quotes the damage.
            raise StoreDamagedError(f"{path} is damaged: its schema cannot be read") from None
        raise
    return connection


def _check(connection: sqlite3.Connection, path: Path) -> bool:
    """True for an empty database, False for a sound store."""
    (application,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    (tables,) = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()
    # SQLite takes a file of one byte for an empty one.
    if not application and not tables and path.stat().st_size != 1:
        return True
    if application != _APPLICATION_ID:
        raise StoreError(f"{path} is not an aoisched store")
    check_version(str(path), version)
    (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise StoreDamagedError(f"{path} is damaged: {' '.join(verdict.split())}")
    return False


class Checkpointer:
    """Moves the write-ahead log into the file, from a thread of its own.

    Left to SQLite, this happens inside some unlucky commit, which then waits until the whole log
    is on the disk. Here that wait comes first, while commits go on. The move itself must use the
    writing connection: in SQLite before 3.51.3, a checkpoint that races another connection's
    commit can lose data (the "WAL-reset bug").
    """

    def __init__(self, path: Path, connection: sqlite3.Connection, lock: threading.Lock) -> None:
        self._log_path = Path(f"{path}-wal")
        self._connection = connection
        self._lock = lock
        self._pages = 0
        self._due = threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="checkpoints", daemon=True)
        self._thread.start()

    def note_write(self, size: int) -> None:
        # Appends rewrite the same few pages. A snapshot's are all new, and take longer to move.
        self._pages += 2 + size // 1024 * 3
        if self._pages >= _CHECKPOINT_PAGES:
            self._pages = 0
            self._due.set()

    def _run(self) -> None:
        while self._due.wait():
            self._due.clear()
            if self._stopping:
                return
            try:
                # SQLite holds no lock on this file that closing it could drop.
                with self._log_path.open("r+b") as log:
                    os.fsync(log.fileno())
                with self._lock:
                    self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            except (sqlite3.Error, OSError) as error:
                _log.warning("a checkpoint failed, and the log keeps its data: %s", error)

    def close(self) -> None:
        self._stopping = True
        self._due.set()
        self._thread.join()


def back_up(source: Path, target: Path) -> None:
    """Writes a consistent copy to a new file, even while a server uses the store."""
    if not source.is_file():
        raise StoreError(f"there is no store at {source}")
    if target.exists():
        raise StoreError(f"{target} exists already")
    partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
    try:
        with closing(sqlite3.connect(source)) as connection:
            if _check(connection, source):
                raise StoreError(f"{source} is empty")
            connection.execute("VACUUM INTO ?", (str(partial),))
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.rename(target)
    except (sqlite3.Error, OSError) as error:
        raise StoreError(f"cannot back up {source} to {target}: {error}") from None
    finally:
        partial.unlink(missing_ok=True)
