"""SQLite's write-ahead log: its checkpoints, and the proof that it belongs to the file beside it.

SQLite applies any `-wal` file that has the store's name. If a backup has taken the store's place,
that brings back the old state, or mixes the two. So the store holds a random *mark*, which is
renewed after each checkpoint. The log then has the new mark and the previous one, and the file has
one of the two. A file with any other mark is not the one for which the log was written.
"""

import logging
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from aoisched.storage.base import StoreError

_log = logging.getLogger(__name__)

CHECKPOINT_PAGES = 3_000
_RECHECK_SECONDS = 1.0
# Bytes 18 and 19 of a database are 1 until it is first used with a write-ahead log.
_JOURNAL_MODE, _NEVER_HAD_A_LOG = slice(18, 20), b"\1\1"

Marks = tuple[bytes | None, bytes | None]
"""The current mark and the previous one."""
_UNMARKED: Marks = None, None


def log_of(path: Path) -> Path:
    return Path(f"{path}-wal")


def mark_anew(connection: sqlite3.Connection) -> None:
    """For a file that has no mark yet, or is a copy and must not pass for its original."""
    connection.executescript("""
        BEGIN;
        DROP TABLE IF EXISTS mark;
        CREATE TABLE mark AS SELECT randomblob(16) AS current, NULL AS previous;
        COMMIT;
    """)


def begin_run(connection: sqlite3.Connection) -> None:
    """After two renewals, no copy of the file from before this run has either of the marks."""
    if read_marks(connection) == _UNMARKED:
        mark_anew(connection)
    for _ in range(2):
        checkpoint(connection)


def read_marks(connection: sqlite3.Connection) -> Marks:
    """A store of an earlier release has none."""
    if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'mark'").fetchall():
        return _UNMARKED
    rows = connection.execute("SELECT current, previous FROM mark").fetchall()
    return rows[0] if rows else _UNMARKED


def mark_in_file(path: Path) -> bytes | None:
    """The mark in the file itself, whatever its log says."""
    uri = f"{path.as_uri()}?immutable=1"
    with suppress(sqlite3.Error, UnicodeError), closing(sqlite3.connect(uri, uri=True)) as alone:
        # During a checkpoint the header can count more pages than the file has yet.
        alone.execute("PRAGMA writable_schema = ON")
        return read_marks(alone)[0]
    return None


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection that changes nothing. Any other one makes a checkpoint if it is the last."""
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as connection:
        yield connection


def check_log_belongs(path: Path) -> None:
    """Call it before any connection that can write is opened."""
    log = log_of(path)
    if not (path.is_file() and path.stat().st_size and log.is_file() and log.stat().st_size):
        return
    with path.open("rb") as file:  # This test also serves for the stores that have no mark.
        belongs = file.read(100)[_JOURNAL_MODE] != _NEVER_HAD_A_LOG
    if belongs:
        with suppress(UnicodeError), reading(path) as connection:
            connection.execute("BEGIN")  # While it lasts, a running server cannot renew the mark.
            marks = read_marks(connection)
            belongs = marks == _UNMARKED or mark_in_file(path) in marks
    if not belongs:
        raise StoreError(
            f"{log} was written for another file than the one now at {path}, and would undo or "
            f"damage it; if that is a restored backup, remove {log.name} and {path.name}-shm"
        )


def checkpoint(connection: sqlite3.Connection) -> None:
    """Moves the log into the file. A reader, such as a backup, can hold part of it back."""
    [(is_busy, pages, moved)] = connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
    if not is_busy and moved == pages:
        connection.execute("UPDATE mark SET previous = current, current = randomblob(16)")


class Checkpointer:
    """Makes the checkpoints, from a thread of its own.

    Left to SQLite, one happens inside some unlucky commit, which then waits until the whole log
    is on the disk. Here that wait comes first, while commits go on. The move itself must use the
    writing connection: in SQLite before 3.51.3, a checkpoint that races another connection's
    commit can lose data (the "WAL-reset bug").
    """

    def __init__(
        self,
        path: Path,
        lock: threading.Lock,
        move: Callable[[], None],
        recheck: Callable[[], None],
    ) -> None:
        """`move` makes one checkpoint, and `recheck` runs every second, both under the `lock`."""
        self._log_path = log_of(path)
        self._lock, self._move, self._recheck = lock, move, recheck
        self._pages = 0
        self._due = threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="checkpoints", daemon=True)
        self._thread.start()

    def note_write(self, size: int) -> None:
        # Appends rewrite the same few pages. A snapshot's are all new, and take longer to move.
        self._pages += 2 + size // 1024 * 3
        if self._pages >= CHECKPOINT_PAGES:
            self._pages = 0
            self._due.set()

    def _run(self) -> None:
        while not self._stopping:
            if self._due.wait(_RECHECK_SECONDS) and not self._stopping:
                self._due.clear()
                try:
                    # SQLite holds no lock on this file that closing it could drop.
                    with self._log_path.open("r+b") as log:
                        os.fsync(log.fileno())
                    with self._lock:
                        self._move()
                except (StoreError, OSError) as error:
                    _log.warning("a checkpoint failed, and the log keeps its data: %s", error)
            with self._lock:
                self._recheck()

    def close(self) -> None:
        self._stopping = True
        self._due.set()
        self._thread.join()
