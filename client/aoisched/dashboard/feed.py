"""The latest answer to one question, renewed as often as the server can spare."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from aoisched.client import SchedulerError
from aoisched.sim import InputError

_log = logging.getLogger(__name__)

T = TypeVar("T")

_REST_FACTOR = 10
"""After an answer, a feed rests at least so many times as long as the answer took."""
_LONGEST_REST_SECONDS = 30.0
_RETRY_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Reading(Generic[T]):
    value: T | None = None
    """The latest answer. It outlasts an error, so that a page can go on showing it."""
    read_at: float = 0.0
    """When that answer came, on the monotonic clock."""
    error: Exception | None = None
    """Of the latest try."""


class Feed(Generic[T]):
    """It asks only while somebody reads it, and all its readers share one question."""

    def __init__(self, ask: Callable[[], Awaitable[T]], period: float) -> None:
        self._ask, self._period = ask, period
        self._reading: Reading[T] = Reading()
        self._asking: asyncio.Task[None] | None = None
        self._due = self._took = 0.0
        self.used_at = time.monotonic()

    def read(self) -> Reading[T]:
        """Returns at once, with the same object until there is news."""
        self.used_at = time.monotonic()
        if not self._asking and self.used_at >= self._due:
            self._asking = asyncio.create_task(self._renew())
        return self._reading

    def close(self) -> None:
        if self._asking:
            self._asking.cancel()

    async def _renew(self) -> None:
        started, before = time.monotonic(), self._reading
        try:
            self._reading = Reading(await self._ask(), time.monotonic())
            rest = self._rest(time.monotonic() - started, self._period)
        except Exception as error:
            self._reading = Reading(before.value, before.read_at, error)
            if isinstance(error, SchedulerError):
                rest = _RETRY_SECONDS
            elif isinstance(error, InputError):  # The server has answered, at the usual expense.
                rest = self._rest(time.monotonic() - started, _RETRY_SECONDS)
            else:
                _log.exception("the dashboard failed to read the server's answer")
                rest = _LONGEST_REST_SECONDS
        self._due, self._asking = time.monotonic() + rest, None

    def _rest(self, took: float, period: float) -> float:
        # The lesser of two, so that one slow answer does not stall the page.
        usual, self._took = min(self._took, took), took
        return max(min(_REST_FACTOR * usual, _LONGEST_REST_SECONDS), period - took)
