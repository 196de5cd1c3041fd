"""Terminal output in which a user's text stays text."""

import asyncio
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from aoisched.cli import signals

_PLAIN_PROGRESS_SECONDS = 5


class _Console(Console):
    def show_cursor(self, show: bool = True) -> bool:
        if self.is_terminal and not self.is_dumb_terminal:
            with suppress(OSError):  # It is no file.
                signals.screens.add(self.file.fileno())
        return super().show_cursor(show)


def console(*, stderr: bool = False) -> Console:
    made = _Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not made.is_terminal:
        made.width = 400  # A pipe has no edge to wrap at.
    return made


def stop_signal() -> asyncio.Event:
    """An event that Ctrl-C and SIGTERM set, in place of ending the process."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    # Only once the loop runs again: until then, as through a long import, nobody would heed it.
    loop.call_soon(signals.ask_first, lambda: loop.call_soon_threadsafe(stop.set))
    return stop


def confirm_on_terminal(question: str) -> None:
    """Aborts on a no. Where nobody would see the question or could answer, it is not asked."""
    answers, out, errors = (s and s.isatty() for s in (sys.stdin, sys.stdout, sys.stderr))
    if answers and (out or errors):
        click.confirm(question, abort=True, err=not out)


@contextmanager
def progress(what: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of (done, total). Without a terminal it writes a line now and then."""
    errors = console(stderr=True)
    if errors.is_terminal:
        columns = what, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        with Progress(*columns, console=errors, transient=True) as bar:
            task = bar.add_task(what, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total or None)
        return
    last = time.monotonic()

    def write_line(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last > _PLAIN_PROGRESS_SECONDS:
            last = time.monotonic()
            errors.print(f"{what}: {done / total:.0%}" if total else f"{what}: {done:,} so far")

    yield write_line
