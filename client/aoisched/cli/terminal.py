"""Terminal output in which a user's text stays text."""

import asyncio
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

_PLAIN_PROGRESS_SECONDS = 5


def console(*, stderr: bool = False) -> Console:
    made = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not made.is_terminal:
        made.width = 400  # A pipe has no edge to wrap at.
    return made


def stop_signal() -> asyncio.Event:
    """An event that Ctrl-C and SIGTERM set, from now on, in place of ending the process."""
    stop = asyncio.Event()
    for caught in (signal.SIGINT, signal.SIGTERM):
        with suppress(NotImplementedError):
            asyncio.get_running_loop().add_signal_handler(caught, stop.set)
    return stop


def number(value: float) -> str:
    return f"{value:,.3f}" if value == 0 or 0.01 <= abs(value) < 1e9 else f"{value:.4g}"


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
