"""Lets long loops on other threads give way to decisions.

Threads share one interpreter. A decision lets go of it some twenty times, for NumPy, SQLite and
gRPC, and would have to wait for a busy thread each time to get it back.
"""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_PAUSE_SECONDS = 0.001
# However busy the server is, a loop gets this much time between two pauses.
_WORK_SECONDS = 0.0003

deciding = False
"""True while the event loop handles an epoch. One flag will do, as there is one interpreter."""


def giving_way(items: Iterable[T]) -> Iterator[T]:
    may_pause_at = 0.0
    for item in items:
        yield item
        if deciding and time.perf_counter() > may_pause_at:
            time.sleep(_PAUSE_SECONDS)
            may_pause_at = time.perf_counter() + _WORK_SECONDS
