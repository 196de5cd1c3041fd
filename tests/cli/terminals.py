"""The command on a terminal of its own."""

import os
import pty
import signal
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.processes import AOISCHED, clean_environment, eventually

HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"


class Job:
    def __init__(self, folder, words, variables=()):
        self._ours, theirs = pty.openpty()
        self.process = subprocess.Popen(
            [*AOISCHED, *map(str, words)],
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
            cwd=folder,
            env=clean_environment(TERM="xterm", **dict(variables)),
            process_group=0,
        )
        os.close(theirs)
        self.screen = ""
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with suppress(OSError):  # Linux ends a closed terminal with an error.
            while piece := os.read(self._ours, 4_096):
                self.screen += piece.decode(errors="replace")

    def wait_for(self, text):
        eventually(lambda: text in self.screen or not self._reader.is_alive(), 240)
        assert text in self.screen

    def type(self, text):
        os.write(self._ours, text.encode())

    def process_count(self):
        if not (processes := list(Path("/proc").glob("[0-9]*"))):
            pytest.skip("there is no /proc")
        count = 0
        for each in processes:
            with suppress(ProcessLookupError):
                count += os.getpgid(int(each.name)) == self.process.pid
        return count

    def send(self, number):
        """Ctrl-C reaches a whole job, and `kill` only its first process."""
        with suppress(ProcessLookupError):
            (os.killpg if number == signal.SIGINT else os.kill)(self.process.pid, number)

    def end(self, *numbers):
        """The exit code, once no process has the terminal open and it is seen to be in order."""
        for number in numbers:
            self.send(number)
        self._reader.join(240)
        assert not self._reader.is_alive(), self.screen
        for noise in ("Traceback", "Warning", "Exception"):
            assert noise not in self.screen
        assert self.screen.rfind(HIDE_CURSOR) <= self.screen.rfind(SHOW_CURSOR)
        return self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self._reader.is_alive():
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self._reader.join()
        os.close(self._ours)
