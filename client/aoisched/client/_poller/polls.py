"""The polls in flight: one task for each call of `read`, and at most one for each device."""

import asyncio
import inspect
import math
import reprlib
import time
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from aoisched.client._poller.log import ThrottledLog
from aoisched.client._poller.wall_clock import TOLERATED_SKEW_SECONDS, WallClock

Read = Callable[[str, str], Awaitable[float | None]]

_OLDEST_SAMPLE_SECONDS = 365 * 86_400.0
"""An older date is an uptime, the time on a clock that was never set, or no time at all."""
_CLEANUP_SECONDS = 1.0


class Answer(NamedTuple):
    timestamp: float | None
    """As `read` returned it."""
    sampled_at: float
    arrived_at: float
    """These two, like all other times of the poller, are on the monotonic clock."""


@dataclass(slots=True)
class Poll:
    user_id: str
    channel_id: str
    sent_at: float
    is_open: bool = True
    """Whether an answer would still count."""
    answer: Answer | None = None
    is_withdrawn: bool = False
    """The poller itself ended it, so it says nothing about the device."""


class Polls:
    def __init__(self, read: Read, timeout: float, log: ThrottledLog) -> None:
        self._read, self._timeout, self._log = read, timeout, log
        self.wall_clock = WallClock()
        self._running: dict[str, tuple[Poll, asyncio.Task[None]]] = {}
        """A `read` that resists its cancellation stays here after its poll has closed."""
        self._timers: dict[str, asyncio.TimerHandle] = {}
        """Of the open polls."""
        self._round_trips: dict[str, float] = {}
        """The seconds that each device's latest answer took."""

    def busy_user_ids(self) -> frozenset[str]:
        """The devices that must not be polled now."""
        return frozenset(self._running)

    def answers_within(self, user_id: str, seconds: float) -> bool:
        return self._round_trips.get(user_id, math.inf) <= seconds

    def start(self, user_id: str, channel_id: str) -> Poll:
        poll = Poll(user_id, channel_id, time.monotonic())
        task = asyncio.create_task(self._ask(poll), name=f"read of {user_id!r}")
        task.add_done_callback(lambda _: self._close(self._running.pop(user_id)[0]))
        self._running[user_id] = poll, task
        self._set_timer(poll, self._timeout, self._on_deadline, poll.sent_at + self._timeout)
        return poll

    def forget(self, user_ids: Collection[str]) -> None:
        """For devices that have left."""
        self._withdraw(user_ids)
        for user_id in user_ids:
            self._round_trips.pop(user_id, None)

    def _withdraw(self, user_ids: Collection[str]) -> None:
        for user_id in self._timers.keys() & user_ids:
            poll = self._running[user_id][0]
            poll.is_withdrawn = True
            self._cancel(poll)

    async def wait_until_closed(self) -> None:
        """Until each poll has its answer or its timeout."""
        while self._timers:
            await asyncio.sleep(min(self._timeout, 0.01))

    async def cancel_all(self) -> None:
        """It also gives each `read` a moment to clean up."""
        self._withdraw(self._timers.keys())
        if tasks := [task for _, task in self._running.values()]:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=_CLEANUP_SECONDS)
        for _, task in self._running.values():
            self._warn_if_stuck(task)

    async def _ask(self, poll: Poll) -> None:
        try:
            pending = self._read(poll.user_id, poll.channel_id)
            if not inspect.isawaitable(pending):
                raise TypeError("read must be an async function")
            answer = self._answer(poll, await pending)
        except TimeoutError:
            pass  # That is an ordinary loss, like the poller's own timeout.
        except Exception as error:
            text = f"read of {poll.user_id!r} failed, which counts as a loss: {error!r}"
            self._log.warn(type(error).__name__, text)
        else:
            if poll.is_open:
                poll.answer = answer
                self._round_trips[poll.user_id] = answer.arrived_at - poll.sent_at
        self._close(poll)

    def _answer(self, poll: Poll, returned: object) -> Answer:
        now = time.monotonic()
        if returned is None:  # It was taken for this request, and so is no older than that.
            return Answer(None, poll.sent_at, now)
        if isinstance(returned, bool) or not (
            isinstance(returned, Real) and math.isfinite(returned)
        ):
            raise TypeError(
                f"read returned {reprlib.repr(returned)}; "
                "it must return the sample's time, as from time.time(), or None"
            )
        sampled_at = self.wall_clock.to_monotonic(float(returned))
        if not -TOLERATED_SKEW_SECONDS <= now - sampled_at <= _OLDEST_SAMPLE_SECONDS:
            self._log.warn(
                "date",
                f"the sample of {poll.user_id!r} is dated {float(returned):,.0f} while "
                f"time.time() is {time.time():,.0f}, and is taken as fresh; check the device's "
                "clock and its unit, and that read returns the sample's time and not its value",
            )
            sampled_at = poll.sent_at
        return Answer(float(returned), min(sampled_at, now), now)

    def _on_deadline(self, poll: Poll, deadline: float) -> None:
        """If the event loop has stalled, the answer may be waiting unread. So the poll gets back
        the time by which this call is late."""
        lateness = max(time.monotonic() - deadline, 0.0)
        self._set_timer(poll, min(lateness, self._timeout), self._cancel)

    def _set_timer(
        self, poll: Poll, seconds: float, callback: Callable[..., None], *arguments: float
    ) -> None:
        loop = asyncio.get_running_loop()
        self._timers[poll.user_id] = loop.call_later(seconds, callback, poll, *arguments)

    def _cancel(self, poll: Poll) -> None:
        self._close(poll)
        task = self._running[poll.user_id][1]
        task.cancel()
        asyncio.get_running_loop().call_later(_CLEANUP_SECONDS, self._warn_if_stuck, task)

    def _warn_if_stuck(self, task: asyncio.Task[None]) -> None:
        if not task.done():
            text = f"{task.get_name()} ignores its cancellation"
            self._log.warn("stuck", f"{text}, and that device is not polled until it ends")

    def _close(self, poll: Poll) -> None:
        if poll.is_open:
            poll.is_open = False
            self._timers.pop(poll.user_id).cancel()
