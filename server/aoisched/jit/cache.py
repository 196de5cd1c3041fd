"""Where compiled kernels are kept between runs. Whatever is wrong here costs only a compilation.

Numba's own cache does not serve. It takes no folder that is read-only, misses a change to a callee
or a constant in another file, reuses file names across versions of the source, and fails on a
damaged file. Here a folder's name holds a digest of the whole source, and each kernel is one file
with a checksum. A kernel is read from the first folder that has it intact, and written to the
first that takes it.
"""

import hashlib
import logging
import os
import pickle
import re
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, registry, serialize

_log = logging.getLogger(__name__)

_HERE = Path(__file__).parent
_CORE = _HERE.parent / "core"
_FOLDER_NAME = re.compile(r"aoisched(-[0-9a-f]{16}){1,2}")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_KEEP_UNUSED_SECONDS = 30 * 24 * 3600
_LOCK_SECONDS = 600
_settings: Any = numba.config
_compiler: Any = compiler
_serialize: Any = serialize
# Numba's settings that change the machine code, besides those that choose the processor.
_CODE_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "DISABLE_INTEL_SVML",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
)


def _digest(*facts: object) -> str:
    return hashlib.blake2b(repr(facts).encode(), digest_size=8).hexdigest()


class _Source:
    """The files from which kernels are compiled, as they were when this module was imported."""

    def __init__(self) -> None:
        paths = [*_HERE.glob("*.py"), *_CORE.rglob("*.py")]
        self._paths = sorted(path for path in paths if path.is_file())
        self._versions = self._read_versions()
        self.stamp = _digest([(str(path), path.read_bytes()) for path in self._paths])

    def _read_versions(self) -> list[tuple[int, int]]:
        return [(status.st_mtime_ns, status.st_size) for status in map(os.stat, self._paths)]

    def is_unchanged(self) -> bool:
        """After an upgrade under a starting process, its modules may be of either version."""
        try:
            return self._read_versions() == self._versions
        except OSError:
            return False


_source = _Source()
_used_folders: list[Path] = []
_failed_folders: set[Path] = set()


@cache
def _candidates() -> list[Path]:
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(_settings, name, None) for name in _CODE_SETTINGS]
    name = f"aoisched-{_digest(str(_CORE), versions, processor, settings)}-{_source.stamp}"
    parents = [Path(_settings.CACHE_DIR)] if _settings.CACHE_DIR else []
    parents.append(_CORE / "__pycache__")
    with suppress(RuntimeError):  # There is no home.
        parents.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "aoisched"))
    return [parent / name for parent in parents]


def _is_trusted(path: Path) -> bool:
    """The cache holds pickles, so whoever can write to it can run code here."""
    status = path.lstat()
    if sys.platform == "win32":
        return True
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & 0o022


def _writable_folders() -> Iterator[Path]:
    for candidate in _candidates():
        with suppress(OSError):
            candidate.mkdir(0o755, parents=True, exist_ok=True)
            is_usable = _is_trusted(candidate) and os.access(candidate, os.W_OK)
            if is_usable and candidate not in _failed_folders:
                yield candidate


def folder_to_write() -> Path | None:
    return next(_writable_folders(), None)


def folders_in_use() -> list[Path]:
    """Those from which this process has loaded kernels, or to which it has saved them."""
    return list(_used_folders)


def _note_use(folder: Path) -> None:
    if folder not in _used_folders:
        _used_folders.append(folder)
        with suppress(OSError):
            os.utime(folder)


@contextmanager
def compiling() -> Iterator[None]:
    """Of several processes that start together, one compiles and the others load its work."""
    with ExitStack() as held:
        if folder := folder_to_write():
            _remove_old_caches(folder)
            with suppress(OSError):  # Without the lock, the work is merely done twice.
                held.enter_context(filelock.FileLock(folder / "lock", _LOCK_SECONDS))
        yield


def _remove_old_caches(current: Path) -> None:
    """Those of this installation's earlier source, and any that has not been used for long."""
    same_build = current.name.removesuffix(_source.stamp)
    for other in current.parent.glob("aoisched-*"):
        with suppress(OSError):
            if other == current or not _FOLDER_NAME.fullmatch(other.name):
                continue
            is_unused = other.stat().st_mtime < time.time() - _KEEP_UNUSED_SECONDS
            if (is_unused or other.name.startswith(same_build)) and _is_trusted(other):
                shutil.rmtree(other)


class KernelCache(caching.NullCache):
    """One kernel's files. A Numba dispatcher calls `load_overload` and `save_overload`."""

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def has(self, signature: object) -> bool:
        return self._read(signature) is not None

    def load_overload(self, sig: object, target_context: Any) -> Any:
        target_context.refresh()
        if (data := self._read(sig)) is None:
            return None
        return _compiler.CompileResult._rebuild(target_context, *pickle.loads(data))

    def save_overload(self, sig: object, cres: Any) -> None:
        # Code that holds an address is valid only in this process.
        if cres.library.has_dynamic_globals or not _source.is_unchanged():
            return
        data = _serialize.dumps(cres._reduce())
        for folder in _writable_folders():
            path = self._path(folder, sig)
            try:
                _write(path, _checksum(path, data) + data)
            except OSError as error:
                _failed_folders.add(folder)
                _log.warning("cannot keep compiled kernels in %s: %s", folder, error.strerror)
            else:
                _note_use(folder)
                return

    def _path(self, folder: Path, signature: object) -> Path:
        return folder / f"{self._name}-{_digest(str(signature))}.kernel"

    def _read(self, signature: object) -> bytes | None:
        for folder in _candidates() if _source.is_unchanged() else []:
            path = self._path(folder, signature)
            with suppress(OSError):
                if _is_trusted(folder) and _is_trusted(path) and path.is_file():
                    content = path.read_bytes()
                    data = content[_CHECKSUM_BYTES:]
                    if content[:_CHECKSUM_BYTES] == _checksum(path, data):
                        _note_use(folder)
                        return data
        return None


def _checksum(path: Path, data: bytes) -> bytes:
    """It covers the names too, so a file counts only for the source and kernel that it is of."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + data).digest()


def _write(path: Path, content: bytes) -> None:
    """A reader that comes too early, or after a crash, finds that the checksum does not match."""
    path.unlink(missing_ok=True)
    path.touch(0o644)
    path.write_bytes(content)
