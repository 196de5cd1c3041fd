"""The cache of kernels, on a copy of its code in a core that has two small kernels."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.extending import is_jitted

from aoisched import jit
from aoisched.core.epochs.books import _refresh
from tests.support.processes import aoisched_here

KERNELS = """
from aoisched.jit import kernel
from aoisched.core.constant import FACTOR

@kernel
def scaled(value: int) -> int:
    return FACTOR * value

@kernel
def shifted(value: int) -> int:
    return FACTOR + value
"""
PROGRAM = """
from aoisched.jit import cache, prepare
from aoisched.core.small import scaled, shifted
{before}
prepare(lambda: print("announced"))
print(scaled(7), shifted(7), len(scaled.stats.cache_misses) + len(shifted.stats.cache_misses))
print(*cache.folders_in_use())
"""
COMPILED, LOADED = "announced 14 9 2", "14 9 0"


class Installation:
    def __init__(self, root):
        self.root, self.core, self.home = root, root / "aoisched/core", root / "home"
        self.variables = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
        self.variables["XDG_CACHE_HOME"] = str(self.home)

    def run(self, before="", **variables):
        """Whether it announced, the kernels' two results, and how many of them were compiled."""
        command = [sys.executable, "-B", "-c", PROGRAM.format(before=before)]
        environment = self.variables | variables
        done = subprocess.run(
            command, cwd=self.root, env=environment, text=True, capture_output=True
        )
        assert done.returncode == 0, done.stderr
        *lines, folders = done.stdout.splitlines()
        self.folders, self.log = [*map(Path, folders.split())], done.stderr
        return " ".join(lines)

    def set_factor(self, factor):
        (self.core / "constant.py").write_text(f"FACTOR = {factor}")

    def kernel_files(self):
        return sorted(self.core.glob("__pycache__/*/*.kernel"))


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """A cache belongs to one path, so every test works in this one, from a copy of this state."""
    made = Installation(tmp_path_factory.mktemp("installation"))
    made.core.mkdir(parents=True)
    for package in (made.core, made.core.parent):
        (package / "__init__.py").touch()
    shutil.copytree(jit.__path__[0], made.core.parent / "jit", ignore=lambda *_: ["__pycache__"])
    (made.core / "small.py").write_text(KERNELS)
    made.set_factor(2)
    assert made.run() == COMPILED
    return made, shutil.copytree(made.root, tmp_path_factory.mktemp("saved") / "state")


@pytest.fixture
def installed(first_run):
    made, saved = first_run
    shutil.rmtree(made.root)
    shutil.copytree(saved, made.root)
    return made


def test_a_damaged_file_is_compiled_again_and_replaced(installed):
    one, other = installed.kernel_files()
    one.write_bytes(b"")
    other.write_bytes(other.read_bytes()[:-100])
    assert installed.run() == COMPILED
    assert (installed.run(), installed.folders) == (LOADED, [one.parent])
    content = bytearray(one.read_bytes())
    content[len(content) // 2] ^= 1
    one.write_bytes(content)
    assert installed.run() == "announced 14 9 1"


def test_code_of_another_source_is_never_run_and_old_caches_are_removed(installed):
    old = {path.name: path.read_bytes() for path in installed.kernel_files()}
    parent, long_ago = installed.core / "__pycache__", time.time() - 40 * 24 * 3600
    unused, recent, foreign = f"aoisched-{'0' * 16}", f"aoisched-{'1' * 16}", "aoisched-notes"
    for name in (unused, recent, foreign):
        (parent / name).mkdir(0o755)
        os.utime(parent / name, None if name == recent else (long_ago, long_ago))
    installed.set_factor(3)
    assert installed.run() == "announced 21 10 2"
    [current] = installed.folders
    assert {path.name for path in parent.iterdir()} == {current.name, recent, foreign}
    for name, content in old.items():  # As if the new files had never been written over the old.
        (current / name).write_bytes(content)
    assert installed.run() == "announced 21 10 2"


def test_a_process_whose_source_changes_as_it_starts_leaves_the_cache_alone(installed):
    before = [path.read_bytes() for path in installed.kernel_files()]
    upgrade = (
        f"open({str(installed.core / 'constant.py')!r}, 'w').write('FACTOR = 10');"
        "import aoisched.core.small as small; small.FACTOR = 10"
    )
    assert installed.run(upgrade) == "announced 70 17 2"
    assert [path.read_bytes() for path in installed.kernel_files()] == before


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_disk_that_takes_nothing_is_named_and_the_kernels_run(installed):
    installed.set_factor(3)
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert (installed.run(full), installed.folders) == ("announced 21 10 2", [])
    for parent in (installed.core, installed.home):
        assert installed.log.count(f"cannot keep compiled kernels in {parent}") == 1


def test_without_a_folder_to_write_to_it_still_runs(installed):
    shutil.rmtree(installed.core / "__pycache__")
    # A file in the way stops root too, as permissions do not.
    (installed.core / "__pycache__").touch()
    installed.home.touch()
    assert (installed.run(), installed.folders) == (COMPILED, [])


def test_a_setting_that_changes_the_code_compiles_and_says_so(installed):
    assert installed.run(NUMBA_BOUNDSCHECK="1") == COMPILED
    # It changes nothing on a processor that has no AVX.
    assert installed.run(NUMBA_ENABLE_AVX="0") in (COMPILED, LOADED)
    assert installed.run() == LOADED


@pytest.mark.parametrize(("is_folder", "mode"), [(True, 0o775), (False, 0o646)])
def test_what_others_can_write_to_is_not_trusted(installed, is_folder, mode):
    for path in installed.kernel_files():
        (path.parent if is_folder else path).chmod(mode)
    assert installed.run() == COMPILED
    assert installed.folders[0].is_relative_to(installed.home) == is_folder


def test_a_read_only_folder_is_used_for_the_kernels_that_it_has(installed):
    installed.kernel_files()[1].unlink()
    # Root may write anywhere, so the answer that another user would get stands in for the mode.
    read_only = "import os; os.access = lambda path, mode: '__pycache__' not in str(path)"
    assert installed.run(read_only) == "announced 14 9 1"
    assert [folder.is_relative_to(installed.home) for folder in installed.folders] == [False, True]


def test_a_disabled_compiler_is_named(monkeypatch, spawn_server):
    server = spawn_server(wait=False, NUMBA_DISABLE_JIT="1")
    assert server.process.wait(240) == 1
    [line] = server.log.splitlines()
    assert "NUMBA_DISABLE_JIT is set" in line
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert "NUMBA_DISABLE_JIT is set" in aoisched_here("compare", "paper").stderr


def test_once_prepared_no_kernel_waits_for_the_compiler():
    modules = [module for name, module in sys.modules.items() if name.startswith("aoisched.core")]
    kernels = {value for module in modules for value in vars(module).values() if is_jitted(value)}
    assert _refresh in kernels
    for kernel in kernels:
        [signature] = kernel.signatures
        assert not kernel.overloads[signature].library.has_dynamic_globals  # It could not be saved.
        with pytest.raises(RuntimeError, match="compilation disabled"):
            kernel.compile((numba.float32, *signature[1:]))
    with pytest.raises(TypeError, match="No matching definition"):
        _refresh(np.ones(1, np.int32), np.zeros((1, 3), np.int64), 1)
