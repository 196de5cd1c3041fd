"""The radio loops of tests/client/radios, in processes of their own."""

import functools
import subprocess
import sys
from typing import NamedTuple

import filelock

from tests.support.processes import ROOT, clean_environment, eventually, need

BUILD = ROOT / "build/tests"
LANGUAGES = "python", "c++"


def cmake_build(source, name, build_type, *, install=False):
    """The folder outlasts the run, so only what has changed is built again."""
    cmake, top = need("cmake"), BUILD / build_type
    need("grpc_cpp_plugin")
    top.mkdir(parents=True, exist_ok=True)
    options = [f"-DCMAKE_{key}={top}/installed" for key in ("INSTALL_PREFIX", "PREFIX_PATH")]
    options += ["-DCMAKE_CXX_FLAGS=-Wall -Wextra -Werror", f"-DCMAKE_BUILD_TYPE={build_type}"]
    # CMake asks pkgconf some twenty times, and to the bottom of Abseil's graph each takes a second.
    shallow = clean_environment(PKG_CONFIG_MAXIMUM_TRAVERSE_DEPTH="5")
    folder = top / name
    with filelock.FileLock(f"{folder}.lock"):
        subprocess.check_output([cmake, "-S", ROOT / source, "-B", folder, *options], env=shallow)
        subprocess.check_output([cmake, "--build", folder, *["--target", "install"] * install])
    return folder


@functools.cache
def _cpp_radio(build_type):
    cmake_build("client/cpp", "driver", build_type, install=True)
    return cmake_build("tests/client/radios", "radio", build_type) / "radio"


def program(language, build_type=""):
    """With no `build_type` the C++ one is not optimised, which is far quicker to compile."""
    if language == "python":
        return [sys.executable, ROOT / "tests/client/radios/radio.py"]
    return [_cpp_radio(build_type)]


class Counters(NamedTuple):
    epochs: int
    transmissions: int
    longest_microseconds: int
    fallback_epochs: int
    dropped_reports: int
    queued_reports: int
    lead: int
    error: str

    @classmethod
    def read(cls, line):
        *numbers, error = line.rstrip("\n").split(" ", 7)
        return cls(*map(int, numbers), error)

    @property
    def planned_epochs(self):
        return self.epochs - self.fallback_epochs


class Radio:
    def __init__(
        self, language, address, *, period=0.01, frame=5, lead=0, shape=(5, 2), epochs=0, build=""
    ):
        self.id = language
        numbers = round(1e6 * period), frame, lead, *shape, epochs
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        direct = {k: v for k, v in clean_environment().items() if "proxy" not in k.lower()}
        command = [*program(language, build), address, self.id, *map(str, numbers)]
        self.process = subprocess.Popen(command, text=True, env=direct, **pipes)

    def counters(self, command=""):
        print(command, file=self.process.stdin, flush=True)
        line = self.process.stdout.readline()
        assert line, self.process.stderr.read()
        return Counters.read(line)

    def await_more(self, counter, count):
        goal = getattr(self.counters(), counter) + count
        eventually(lambda: getattr(self.counters(), counter) >= goal, what=f"{self.id}: {counter}")

    def finish(self):
        printed, complaints = self.process.communicate(timeout=120)
        assert self.process.returncode == 0, complaints
        return Counters.read(printed)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()
