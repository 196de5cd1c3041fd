"""Polls devices that answer requests, in the order that the scheduler finds best.

async def read(user_id, channel_id):
    readings[user_id] = await ask_the_device(user_id)

await Poller(client, gateway, read, timeout=0.5).run()
"""

import asyncio
import math
import time
from numbers import Real

from aoisched.client import _messages as messages
from aoisched.client._aio import AsyncClient
from aoisched.client._driver.aio import AsyncDriver
from aoisched.client._errors import SchedulerError, wrong
from aoisched.client._poller.log import ThrottledLog
from aoisched.client._poller.polls import Polls, Read
from aoisched.client._poller.reports import ReportBuffer
from aoisched.client._values import AccessPoint

_LEAST_EPOCH_SECONDS = 0.001
"""The resolution of an event loop's timers."""
_FRAME_SECONDS = 0.02
"""Shorter slots are planned several at a time, so that the server gets about 50 calls a second."""
_CATCH_UP_SECONDS = 0.025
"""A slot that ended longer ago is skipped, so that no burst of requests follows a stall."""
_STALL_SECONDS = 0.25
_DRAIN_SECONDS = 0.005
"""After a stall, the answers that wait unread are taken in before their slots are reported."""
_SERVER_PATIENCE_SECONDS = 1.0
"""How long the start and the end of a run wait for a server that does not answer."""


class Poller:
    """Calls `read(user_id, channel_id)` for each grant, in slots of `access_point.epoch_seconds`.

    `read` makes one request. It returns the sample's time on the clock of `time.time()`, or None
    if the sample was taken for this request. If it raises, or is cancelled after `timeout` seconds,
    the poll counts as lost. Reads of different devices overlap, and those of one device never do.

    Use a poller only from the event loop that runs it.
    """

    def __init__(
        self,
        async_client: AsyncClient,
        access_point: AccessPoint,
        read: Read,
        timeout: float = 1.0,
    ) -> None:
        self._client = messages.checked("async_client", async_client, AsyncClient)
        messages.access_point(access_point)
        self._epoch_seconds = seconds = access_point.epoch_seconds
        if not (isinstance(seconds, Real) and _LEAST_EPOCH_SECONDS <= seconds < math.inf):
            wanted = f"the seconds from one slot to the next, {_LEAST_EPOCH_SECONDS} or more"
            raise wrong("access_point.epoch_seconds", seconds, wanted)
        if not callable(read):
            raise wrong("read", read, "an async function of a user's id and a channel's")
        if not (isinstance(timeout, Real) and 0 < timeout < math.inf):
            raise wrong("timeout", timeout, "a number of seconds above 0")
        self._access_point = access_point
        self._log = ThrottledLog(access_point.id)
        self._polls = Polls(read, float(timeout), self._log)
        self._reports = ReportBuffer(seconds)
        self._driver: AsyncDriver | None = None
        """It is there during a run."""
        self._is_running = False
        self._origin: float | None = None
        """When slot 0 began. The slots count on between runs, so that the ages do too."""
        self._next_slot = self._skipped_epochs = self._earlier_fallback_epochs = 0
        self._unavailable = frozenset[str]()

    @property
    def access_point(self) -> AccessPoint:
        return self._driver.access_point if self._driver else self._access_point

    @property
    def error(self) -> SchedulerError | None:
        """Why the latest slot had no plan, or what the server has just refused, during a run."""
        return self._driver.error if self._driver else None

    @property
    def fallback_epochs(self) -> int:
        """The slots that had no plan, and were given out by round robin."""
        return self._earlier_fallback_epochs + (self._driver.fallback_epochs if self._driver else 0)

    @property
    def skipped_epochs(self) -> int:
        """The slots that went by without polls, because the event loop did not run in time."""
        return self._skipped_epochs

    def update(self, access_point: AccessPoint) -> None:
        """Replaces the configuration. The open poll of a device that leaves is cancelled."""
        before = self.access_point
        messages.access_point(access_point)
        for field in ("id", "epoch_seconds"):
            if (value := getattr(access_point, field)) != (kept := getattr(before, field)):
                raise wrong(f"access_point.{field}", value, f"{kept!r}, as the poller began with")
        if self._driver:
            self._driver.update(access_point)
        self._access_point = access_point
        if left := {user.id for user in before.users} - {user.id for user in access_point.users}:
            self._polls.forget(left)
            self._reports.forget(left)

    async def run(self, seconds: float | None = None) -> None:
        """Polls for so long and then awaits the open polls, or else polls until it is cancelled.

        It raises if the server refuses the configuration or the token at the start. It goes on
        through every later failure, and logs it.
        """
        if not (seconds is None or (isinstance(seconds, Real) and seconds >= 0)):
            raise wrong("seconds", seconds, "a number that is not negative, or None")
        if self._is_running:
            raise SchedulerError("the poller is already running")
        frame = max(round(_FRAME_SECONDS / self._epoch_seconds), 1)
        driver = AsyncDriver(self._client, self._access_point, frame=frame, lead=frame)
        self._driver, self._is_running, self._unavailable = driver, True, frozenset()
        try:
            await self._poll_for(driver, math.inf if seconds is None else seconds)
            await self._polls.wait_until_closed()
        finally:
            try:
                await self._polls.cancel_all()
            finally:
                await self._close(driver)

    async def _poll_for(self, driver: AsyncDriver, seconds: float) -> None:
        epoch = self._epoch_seconds
        if self._origin is not None:
            self._next_slot = max(self._next_slot, int((time.monotonic() - self._origin) / epoch))
        await driver.prepare(self._next_slot, _SERVER_PATIENCE_SECONDS)
        # The first slot begins now, however long the server took.
        self._origin = origin = time.monotonic() - self._next_slot * epoch
        end = self._next_slot + seconds / epoch - 1e-6
        while self._next_slot < end:
            oldest_playable = int((time.monotonic() - _CATCH_UP_SECONDS - origin) / epoch)
            if oldest_playable > self._next_slot:
                await self._skip(math.ceil(min(oldest_playable, end)) - self._next_slot)
            if self._next_slot < end:
                self._play(driver, self._next_slot)
                self._next_slot += 1
                wake_at = origin + min(self._next_slot, end) * epoch
                await asyncio.sleep(max(wake_at - time.monotonic(), 0))

    async def _skip(self, slots: int) -> None:
        self._next_slot += slots
        self._skipped_epochs += slots
        if (seconds := slots * self._epoch_seconds) >= _STALL_SECONDS:
            text = f"the event loop stalled, so nothing was polled for {seconds:,.1f} s"
            self._log.warn("stall", f"{text}; run blocking calls with asyncio.to_thread")
            await asyncio.sleep(_DRAIN_SECONDS)

    def _play(self, driver: AsyncDriver, slot: int) -> None:
        self._polls.wall_clock.check()
        for finished, outcomes in self._reports.take_ready(slot):
            driver.report(finished, outcomes)
        self._bar(driver, self._polls.busy_user_ids())
        polls = [self._polls.start(each[0], each[1]) for each in driver.assignments(slot)]
        self._reports.add(slot, polls)
        # The next plan is asked for after this, and should not count on a slow device either.
        asked = (poll.user_id for poll in polls)
        slow = {id for id in asked if not self._polls.answers_within(id, self._epoch_seconds)}
        self._bar(driver, self._unavailable | slow)

    def _bar(self, driver: AsyncDriver, user_ids: frozenset[str]) -> None:
        if user_ids != self._unavailable:
            driver.set_unavailable(user_ids)
            self._unavailable = user_ids

    async def _close(self, driver: AsyncDriver) -> None:
        self._access_point, self._driver = driver.access_point, None
        self._earlier_fallback_epochs += driver.fallback_epochs
        try:
            for finished, outcomes in self._reports.take_ready(self._next_slot):
                driver.report(finished, outcomes)
            await driver.close(_SERVER_PATIENCE_SECONDS)
        except SchedulerError as error:
            self._log.warn("close", str(error))
        finally:
            self._is_running = False
