"""Where compiled kernels are kept between runs.

Numba's own places do not serve: it takes none that is read-only, and it does not notice a change
to a callee or a constant in another file. Here any change to the core outdates every kernel.
"""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import llvmlite.binding
import numba

_HERE = Path(__file__).parent
_CORE = _HERE.parent / "core"
_settings: Any = numba.config


def _digest(*facts: object) -> str:
    return hashlib.blake2b(repr(facts).encode(), digest_size=8).hexdigest()


@cache
def _stamp() -> str:
    sources = sorted([*_HERE.glob("*.py"), *_CORE.rglob("*.py")])
    return _digest([path.read_bytes() for path in sources])


def _candidates() -> Iterator[Path]:
    processor = _settings.CPU_NAME or llvmlite.binding.get_host_cpu_features().flatten()
    build = str(_CORE), sys.version, numba.__version__, processor, _settings.BOUNDSCHECK
    name = f"aoisched-{_digest(*build)}"
    if _settings.CACHE_DIR:
        yield Path(_settings.CACHE_DIR, name)
    yield _CORE / "__pycache__" / name
    with suppress(RuntimeError):  # There is no home.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "aoisched", name)


def _is_trusted(folder: Path) -> bool:
    """It holds pickles, so whoever can write there can run code here."""
    if sys.platform == "win32":
        return True
    status = folder.lstat()
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & 0o022


def is_complete(folder: Path) -> bool:
    try:
        return _is_trusted(folder) and (folder / "complete").read_text() == _stamp()
    except OSError:
        return False


def mark_complete(folder: Path) -> None:
    (folder / "complete").write_text(_stamp())


@cache
def folder() -> Path | None:
    """The first that has every kernel, or else the first that can be written to, if any."""
    for candidate in _candidates():
        if is_complete(candidate):
            return candidate
    for candidate in _candidates():
        with suppress(OSError):
            candidate.mkdir(0o755, parents=True, exist_ok=True)
            if _is_trusted(candidate) and os.access(candidate, os.W_OK):
                return candidate
    return None


def attach(dispatcher: Any) -> None:
    """Other users of Numba in this process keep their own places."""
    if folder():
        theirs = _settings.CACHE_LOCATOR_CLASSES
        _settings.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"
        try:
            dispatcher.enable_caching()
        finally:
            _settings.CACHE_LOCATOR_CLASSES = theirs


class Locator:
    """What Numba asks of a cache's place."""

    @classmethod
    def from_function(cls, function: object, file: str) -> Self:
        return cls()

    def get_cache_path(self) -> str:
        return str(folder())

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(0o755, parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return _stamp()

    def get_disambiguator(self) -> str:
        return "0"
