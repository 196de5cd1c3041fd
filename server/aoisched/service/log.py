"""The server's log, which no call waits for.

A write to a pipe that nobody reads blocks for ever. So a thread of its own writes the lines, and
those for which its queue has no room are dropped and counted.
"""

import logging
import os
import select
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_MOST_WAITING_LINES = 1_000
_LAST_LINES_SECONDS = 1.0


class _Handler(logging.Handler):
    def __init__(self, descriptor: int, encoding: str) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self._descriptor, self._encoding = descriptor, encoding
        self._lines: deque[str] = deque()
        """The first is the one being written."""
        self._dropped = 0
        self._changed = threading.Condition()
        threading.Thread(target=self._run, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        line = self.format(record)
        with self._changed:
            if self._dropped or len(self._lines) >= _MOST_WAITING_LINES:
                self._dropped += 1
            else:
                self._lines.append(line)
                self._changed.notify_all()

    def wait_until_written(self, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._lines, seconds)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                line = self._lines[0]
            with suppress(OSError):  # The reader has gone, or its disk is full.
                self._write(f"{line}\n".encode(self._encoding, "backslashreplace"))
            with self._changed:
                self._lines.popleft()
                if self._dropped and not self._lines:
                    notice = f"{self._dropped:,} log lines were dropped, as nobody read them"
                    record = logging.makeLogRecord({"msg": notice, "levelname": "WARNING"})
                    self._lines.append(self.format(record))
                    self._dropped = 0
                self._changed.notify_all()

    def _write(self, data: bytes) -> None:
        """Not through `sys.stderr`, whose lock Python must have before it can exit."""
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """gRPC logs an error with a traceback when a caller gives up just as its answer is being sent.
    That is usual under overload, and no fault of the server's. The error's class is not public."""
    error = record.exc_info[1] if record.exc_info else None
    return type(error).__name__ != "ExecuteBatchError"


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Python's warnings go the same way. At the end, the last lines are given a second."""
    if sys.__stderr__ is None:  # It was closed before the start.
        yield
        return
    handler = _Handler(sys.__stderr__.fileno(), sys.__stderr__.encoding)
    handler.addFilter(_is_worth_logging)
    logging.getLogger().addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        handler.wait_until_written(_LAST_LINES_SECONDS)
