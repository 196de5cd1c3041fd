"""Lets long loops on other threads give way to decisions.

Threads share one interpreter. A decision lets go of it some twenty times, for NumPy, SQLite and
gRPC, and would have to wait for a busy thread each time to get it back.
"""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

# However busy the server is, a loop gets this much time between two pauses.
_WORK_SECONDS = 0.00015
# Even an idle server gets short pauses, in which a request finds both a core and the interpreter.
_SHORT_PAUSE_SECONDS = 0.0001
_LONG_PAUSE_SECONDS = 0.0008

deciding = False
"""True while the event loop handles an epoch. One flag will do, as there is one interpreter."""


def giving_way(items: Iterable[T]) -> Iterator[T]:
    pause_at = time.perf_counter() + _WORK_SECONDS
    for item in items:
        yield item
        if time.perf_counter() > pause_at:
            time.sleep(_LONG_PAUSE_SECONDS if deciding else _SHORT_PAUSE_SECONDS)
            pause_at = time.perf_counter() + _WORK_SECONDS
