"""Settings that are read again when their files change."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

_log = logging.getLogger(__name__)

T = TypeVar("T")

_LONGEST_PAUSE_SECONDS = 60


class Followed(Generic[T]):
    """`value` is what `read` made of the files when they were last valid."""

    def __init__(self, what: str, paths: Sequence[Path], read: Callable[[], T]) -> None:
        self._what, self._paths, self._read = what, paths, read
        self._seen = self._file_versions()
        self._changed_at = self._retry_at = math.inf
        self._last_error = ""
        self.value = read()

    def refresh(self, *, force: bool = False) -> None:
        now, seen, self._seen = time.monotonic(), self._seen, self._file_versions()
        if force or seen != self._seen:
            self._changed_at, self._last_error = now, ""
        elif now < self._retry_at:
            return
        self._retry_at = math.inf
        try:
            self.value = self._read()
        except ValueError as error:
            if self._last_error != str(error):
                _log.error("keeping the old %s: %s", self._what, error)
            self._last_error = str(error)
            # Time alone can mend a file, as it does a certificate that is not yet valid.
            if len(self._seen) == len(self._paths):
                self._retry_at = now + min((now - self._changed_at) / 10, _LONGEST_PAUSE_SECONDS)
        else:
            _log.info("reloaded the %s", self._what)

    def _file_versions(self) -> list[object]:
        versions: list[object] = []
        for path in self._paths:
            try:
                found = path.stat()
            except OSError:
                continue
            if path.is_file():  # A pipe can be read only once.
                versions.append((found.st_ino, found.st_size, found.st_ctime_ns))
        return versions
