"""The cache of kernels, on a copy of its code in a core that has one small kernel."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.extending import is_jitted

from aoisched import jit
from aoisched.core.epochs.books import _refresh

KERNEL = """
from aoisched.jit import kernel
from aoisched.core.constant import FACTOR

@kernel
def scaled(value: int) -> int:
    return FACTOR * value
"""
PROGRAM = """
from aoisched.jit import prepare
from aoisched.core.small import scaled

prepare(lambda: print("compiling"))
print(scaled(7), "loaded" if scaled.stats.cache_hits else "compiled")
"""


@pytest.fixture
def core(tmp_path, monkeypatch):
    folder = tmp_path / "aoisched/core"
    folder.mkdir(parents=True)
    for package in (folder, folder.parent):
        (package / "__init__.py").touch()
    shutil.copytree(jit.__path__[0], folder.parent / "jit", ignore=lambda *_: ["__pycache__"])
    (folder / "small.py").write_text(KERNEL)
    (folder / "constant.py").write_text("FACTOR = 2")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return folder


def cache_of(core):
    """The module as a new process would find it."""
    spec = importlib.util.spec_from_file_location("copied_cache", core.parent / "jit/cache.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def completed(core):
    cache = cache_of(core)
    cache.mark_complete(cache.folder())
    return cache.folder()


def run(core):
    command = [sys.executable, "-B", "-c", PROGRAM]
    return subprocess.check_output(command, cwd=core.parents[1], text=True).split()


def test_a_kernel_is_compiled_once_and_again_after_an_edit_to_another_file(core):
    assert run(core) == ["compiling", "14", "compiled"]
    assert run(core) == ["14", "loaded"]
    (core / "constant.py").write_text("FACTOR = 3")
    assert run(core) == ["compiling", "21", "compiled"]


def test_without_a_folder_to_write_to_it_still_runs(core, tmp_path):
    # A file in the way stops root too, as permissions do not.
    (core / "__pycache__").touch()
    (tmp_path / "home").touch()
    assert cache_of(core).folder() is None
    assert run(core) == ["compiling", "14", "compiled"]


@pytest.mark.parametrize("mode", [0o775, 0o757])
def test_a_folder_that_others_can_write_to_is_not_trusted(core, tmp_path, mode):
    folder = completed(core)
    assert cache_of(core).is_complete(folder)
    folder.chmod(mode)
    assert not cache_of(core).is_complete(folder)
    assert cache_of(core).folder().is_relative_to(tmp_path / "home")


def test_a_read_only_folder_is_used_for_as_long_as_it_is_complete(core, tmp_path, monkeypatch):
    folder = completed(core)
    # Root may write anywhere, so the answer that another user would get stands in for the mode.
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path) != folder)
    assert cache_of(core).folder() == folder
    (core / "constant.py").write_text("FACTOR = 3")
    assert cache_of(core).folder().is_relative_to(tmp_path / "home")


def test_once_prepared_no_kernel_waits_for_the_compiler():
    modules = [module for name, module in sys.modules.items() if name.startswith("aoisched.core")]
    kernels = {value for module in modules for value in vars(module).values() if is_jitted(value)}
    assert _refresh in kernels
    for kernel in kernels:
        [signature] = kernel.signatures
        with pytest.raises(RuntimeError, match="compilation disabled"):
            kernel.compile((numba.float32, *signature[1:]))
    with pytest.raises(TypeError, match="No matching definition"):
        _refresh(np.ones(1, np.int32), np.zeros((1, 3), np.int64), 1)
