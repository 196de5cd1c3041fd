"""How every command ends on Ctrl-C and SIGTERM.

A KeyboardInterrupt can surface anywhere: in an import, a finalizer or a callback from C, where it
is printed, swallowed or turned into another error. So none is raised. Stores and calls are safe
against a crash as it is, and the process ends on the spot, once its workers are gone and its
terminal is as it was. A command that has something to finish says so with `ask_first` or `held`.

This module is loaded before all others, so it imports next to nothing.
"""

import atexit
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

_SIGNALS = signal.SIGINT, signal.SIGTERM
_SHOW_CURSOR = b"\x1b[0m\x1b[?25h\n"
_CAN_BLOCK = hasattr(signal, "pthread_sigmask")

screens: set[int] = set()
"""The file descriptors on which the cursor has been hidden."""
_listeners: list[Callable[[], object]] = []


def take_over(arguments: Sequence[str]) -> None:
    """From now on, a signal ends the command that has these `arguments`."""
    ending = _Ending(is_expected=_runs_until_stopped(arguments))
    for number in _SIGNALS:
        signal.signal(number, ending.hear)
        # As it shuts down, Python would put back the default, which changes the exit code.
        atexit.register(signal.signal, number, signal.SIG_IGN)
    if "serve" in arguments[:1] and hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until the server has its own handler.
    if _CAN_BLOCK:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    # The process that removes the semaphores of killed workers would remark on it.
    filters = os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker"
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, filters))


def ask_first(stop: Callable[[], object]) -> None:
    """The next signal only calls `stop`. Ctrl-C after that does not wait any longer."""
    _listeners[:] = [stop]


@contextmanager
def held() -> Iterator[None]:
    """Signals wait for the end of a step that would leave half a file."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS) if _CAN_BLOCK else None
    try:
        yield
    finally:
        if before is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _runs_until_stopped(arguments: Sequence[str]) -> bool:
    """It must be known before the parser is imported."""
    return "serve" in arguments[:1] or "--watch" in arguments or "--forever" in arguments


class _Ending:
    def __init__(self, *, is_expected: bool) -> None:
        self._is_expected = is_expected
        self._has_asked = False
        self._waiting = 0

    def hear(self, number: int, frame: object) -> None:
        if _CAN_BLOCK and signal.SIGINT in signal.pthread_sigmask(signal.SIG_BLOCK, []):
            # It is `held`, or a worker is being started. This comes back once that is over.
            self._waiting = self._waiting or number
            signal.raise_signal(signal.SIGINT)
            return
        number, self._waiting = self._waiting or number, 0
        if self._has_asked and number == signal.SIGTERM:
            return  # Supervisors and wrappers send it twice, and mean it once.
        # A second signal can interrupt this very method, so it takes the listener without a look.
        with suppress(IndexError, RuntimeError):  # There is none, or its event loop has closed.
            stop, self._has_asked = _listeners.pop(), True
            stop()
            return
        self._end(number)

    def _end(self, number: int) -> None:
        for each in _SIGNALS:
            signal.signal(each, lambda *_: None)
        try:
            _silence_and_restore_screens()
            if workers := getattr(sys.modules.get("multiprocessing"), "active_children", None):
                for worker in workers():
                    worker.kill()
        finally:
            if not self._is_expected and os.name == "posix":
                # Only a death by the signal tells a shell to leave its loop too.
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)
            os._exit(0 if self._is_expected else 128 + number)


def _silence_and_restore_screens() -> None:
    """Other threads are cut off first, or they would go on drawing."""
    hidden = [os.dup(descriptor) for descriptor in screens]
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for descriptor in (1, 2):
        os.dup2(nowhere, descriptor)
    for descriptor in hidden:
        with suppress(OSError):
            os.write(descriptor, _SHOW_CURSOR)
