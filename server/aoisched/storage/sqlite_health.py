"""Whether a SQLite store can still be written, and is still where the operator put it.

A process can go on writing to a file that has been deleted or replaced, and SQLite does. So the
files are looked up by name after each commit, which takes a few microseconds.
"""

import logging
import os
import sqlite3
from contextlib import suppress
from pathlib import Path

from aoisched.storage import sqlite_file, sqlite_wal
from aoisched.storage.base import StoreError, StoreUnavailableError

_log = logging.getLogger(__name__)


class Health:
    """Whoever calls a method holds the lock on the connection."""

    def __init__(self, path: Path, connection: sqlite3.Connection, lock_path: Path) -> None:
        self.is_ready = True
        self._path, self._connection = path, connection
        self._store, self._log = str(path), str(sqlite_wal.log_of(path))
        # Without its lock file, a second server could open the store.
        names = self._store, self._log, str(lock_path)
        self._files = {name: Path(name).stat() for name in names}
        self._marks = sqlite_wal.read_marks(connection)

    def checkpoint(self) -> None:
        """It would damage a file that has been overwritten."""
        self.check_in_place()
        try:
            sqlite_wal.checkpoint(self._connection)
            self._marks = sqlite_wal.read_marks(self._connection)
        except sqlite3.Error as error:
            raise self.failure(error) from None

    def check_in_place(self) -> None:
        for name in self._files:
            if fault := self._fault(name):
                raise self._noted(
                    StoreUnavailableError(
                        f"cannot use the store {self._path}: {fault}; "
                        "put the files back, or restart the server"
                    )
                )

    def failure(self, error: sqlite3.Error) -> StoreError:
        """The error to raise. The store is not ready until `recheck` has found it well again."""
        return self._noted(sqlite_file.translated(error, self._path))

    def recheck(self) -> None:
        """Finds a fault even if no call comes. After a fault, it tries whether a write works."""
        with suppress(StoreError, sqlite3.Error):
            if self._fault(self._log) and self.is_file_intact():
                # What the lost log holds was acknowledged, and only this process can still read it.
                self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        with suppress(StoreError, sqlite3.Error):
            self.check_in_place()
            if not self.is_ready:
                [(version,)] = self._connection.execute("PRAGMA user_version").fetchall()
                self._connection.execute(f"PRAGMA user_version = {version}")
                self.is_ready = True
                _log.info("the store %s is back", self._path)

    def is_file_intact(self) -> bool:
        return not self._fault(self._store)

    def _noted(self, error: StoreError) -> StoreError:
        if self.is_ready:
            self.is_ready = False
            _log.error("not ready: %s", error)
        return error

    def _fault(self, name: str) -> str | None:
        known = self._files[name]
        try:
            found = os.stat(name)  # noqa: PTH116 (a Path would double its time)
        except FileNotFoundError:
            return f"{name} has been deleted or moved"
        except OSError as error:
            return f"{name}: {error.strerror}"
        if found.st_ino != known.st_ino or found.st_dev != known.st_dev:
            return f"{name} has been replaced"
        if name == self._store and _version(found) != _version(known):
            # That is the work of a checkpoint, or else of a copy onto the file.
            if sqlite_wal.mark_in_file(self._path) not in self._marks:
                return f"{name} has been overwritten"
            self._files[name] = found
        return None


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_mtime_ns, status.st_size
