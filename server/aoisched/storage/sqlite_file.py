"""The SQLite file itself: opening it safely, its errors and its backup."""

import logging
import os
import sqlite3
from contextlib import closing
from pathlib import Path

from aoisched.storage import sqlite_wal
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
    sqlite_wal.check_log_belongs(path)
    connection = sqlite3.connect(path, timeout=1, isolation_level=None, check_same_thread=False)
    try:
        is_new = _check(connection, path)
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
        connection.execute(f"PRAGMA fullfsync = {sync}")  # Or macOS stops at the drive's cache.
        connection.execute("PRAGMA secure_delete = OFF")
        # Only a backstop, should the Checkpointer fall behind.
        connection.execute(f"PRAGMA wal_autocheckpoint = {5 * sqlite_wal.CHECKPOINT_PAGES}")
        connection.execute(f"PRAGMA journal_size_limit = {16 << 20}")
        if is_new:
            connection.executescript(_SCHEMA)
            _log.warning("there was no store at %s, so a new and empty one was made", path)
        elif upgrade and connection.execute("PRAGMA user_version").fetchone()[0] < FORMAT_VERSION:
            # The tables are the same, and `codec` reads what is in them.
            connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            _log.info("upgraded %s to format version %d", path, FORMAT_VERSION)
        if upgrade:
            sqlite_wal.begin_run(connection)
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


def back_up(source: Path, target: Path) -> None:
    """Writes a consistent copy to a new file, even while a server uses the store."""
    if not source.is_file():
        raise StoreError(f"there is no store at {source}")
    if target.exists():
        raise StoreError(f"{target} exists already")
    for suffix in ("-wal", "-journal"):
        if (leftover := Path(f"{target}{suffix}")).exists():
            raise StoreError(
                f"{leftover} is left from an earlier store, and SQLite would apply it to the "
                "backup; remove it, or choose another name"
            )
    partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
    try:
        sqlite_wal.check_log_belongs(source.resolve())
        with closing(sqlite3.connect(source)) as connection:
            if _check(connection, source):
                raise StoreError(f"{source} is empty")
            connection.execute("VACUUM INTO ?", (str(partial),))
        with closing(sqlite3.connect(partial)) as copy:
            sqlite_wal.mark_anew(copy)
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.rename(target)
    except (sqlite3.Error, OSError) as error:
        raise StoreError(f"cannot back up {source} to {target}: {error}") from None
    finally:
        partial.unlink(missing_ok=True)
