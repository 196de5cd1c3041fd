"""The scheduler's side of a driver: register, send what is queued, fetch plans, and recover.

It is written once for threads and for asyncio, as a generator. It yields a call and is sent the
result or thrown the error; it yields a number to pause for so long, and None to wait for the radio.
"""

import contextlib
import logging
from collections.abc import Generator
from itertools import islice, takewhile
from typing import Any

from aoisched.client import _calls as calls
from aoisched.client import _errors as errors
from aoisched.client._changes import Change
from aoisched.client._driver.desk import MOST_FRAME, Desk
from aoisched.v1 import scheduler_pb2 as pb

_log = logging.getLogger("aoisched.client")

Errand = Generator[calls.Call[Any] | float | None, Any, None]

_PAUSE_SECONDS = 0.25
_MOST_OUTCOMES = 16_384
_MOST_PLAN_WORK = 2**24


class Errands:
    def __init__(self, desk: Desk, *, lock_step: bool, reset: bool) -> None:
        self._desk = desk
        self._lock_step = lock_step
        self._must_reset = reset
        self._registered = desk.access_point
        """As of the front of the queue."""
        self._server_epoch: int | None = None
        """None until the server is known to have the access point."""
        self._offset = 1
        """An epoch is a tick plus this."""
        self._suspects = 0
        """So many queued reports go one by one, since one of them has been refused."""
        self._update_call: calls.Call[Any] | None = None
        """It keeps its request id from try to try, so a delayed one cannot undo a later update."""
        self.refusal: errors.SchedulerError | None = None
        """The latest error that waiting will not mend, until someone takes it."""

    @property
    def is_done(self) -> bool:
        """Whether all that is due has been done."""
        desk = self._desk
        with desk.lock:
            must_send = desk.queue and (desk.is_flushing or isinstance(desk.queue[-1], Change))
            return self._server_epoch is not None and not must_send and not self._wanted()

    def run(self) -> Errand:
        desk = self._desk
        while True:
            try:
                if self._server_epoch is None:
                    yield from self._register()
                elif not (yield from self._send()):
                    yield None
                    continue
            except errors.SchedulerError as error:
                if self._must_pause_after(error):
                    yield _PAUSE_SECONDS
            else:
                desk.error = None

    def _must_pause_after(self, error: errors.SchedulerError) -> bool:
        desk = self._desk
        if type(error) is not type(desk.error):
            _log.warning("access point %r: %s", self._registered.id, error)
        is_new, desk.error = desk.error is None, error
        if isinstance(error, errors.UnavailableError):
            return False
        if isinstance(
            error, errors.NotFoundError | errors.EpochClosedError | errors.AlreadyExistsError
        ):
            # The server has lost its store, or its clock has been moved by another.
            self._server_epoch = None
            return not is_new
        if error.reason != "STORE_FULL":
            self.refusal = error
        return self._server_epoch is None or not isinstance(error, errors.InvalidArgumentError)

    def _register(self) -> Errand:
        wanted = self._registered
        if self._must_reset:
            with contextlib.suppress(errors.NotFoundError):
                yield calls.delete_access_point(wanted.id)
            self._must_reset = False
        try:
            yield calls.create_access_point(wanted)
        except errors.AlreadyExistsError:
            found = yield calls.get_access_point(wanted.id)
            if change := Change.between(found, wanted):
                yield calls.update_access_point(wanted.id, change)
        self._server_epoch = (yield calls.get_status(wanted.id)).epoch

    def _wanted(self) -> range:
        with self._desk.lock:
            return self._desk.wanted(one_frame=self._lock_step)

    def _send(self) -> Generator[calls.Call[Any], Any, bool]:
        """False if nothing is due."""
        desk, (users, channels) = self._desk, (self._registered.users, self._registered.channels)
        with desk.lock:
            first = desk.queue[0] if desk.queue else None
            most = 1 if self._suspects else min(MOST_FRAME, _MOST_OUTCOMES // (len(channels) + 1))
            ready = takewhile(lambda fact: isinstance(fact, pb.Report), islice(desk.queue, most))
            reports: list[Any] = list(ready)
            is_all = len(reports) == len(desk.queue)
            ticks, unavailable = self._wanted(), desk.unavailable
        if isinstance(first, Change):
            yield from self._update(first)
            return True
        if is_all and not ticks and not (reports and desk.is_flushing):
            return False
        ticks = ticks[: _MOST_PLAN_WORK // max(len(users) * len(channels), 1) if is_all else 0]
        if self._server_epoch:
            # A counter that outlived a reboot keeps its gap. Any other goes on from the server's.
            earliest = reports[0].epoch if reports else ticks.start
            self._offset, self._server_epoch = max(self._offset, self._server_epoch - earliest), 0
        request = pb.PlanRequest(
            access_point_id=self._registered.id,
            first_epoch=ticks.start + self._offset if ticks else 0,
            epoch_count=len(ticks),
            reports=reports,
            unavailable_user_ids=_among(unavailable[0], users),
            unavailable_channel_ids=_among(unavailable[1], channels),
        )
        for tick in ticks:
            if absent := desk.calendar.absent(tick):
                barred = [each.id for each in channels] if absent.everyone else absent.channels
                request.restrictions.add(
                    epoch=tick + self._offset,
                    unavailable_user_ids=_among(absent.users, users),
                    unavailable_channel_ids=_among(barred, channels),
                )
        for report in request.reports:
            report.epoch += self._offset
        yield from self._plan(request, ticks)
        return True

    def _plan(self, request: pb.PlanRequest, ticks: range) -> Generator[calls.Call[Any], Any, None]:
        desk, sent = self._desk, len(request.reports)
        try:
            decisions = yield calls.planned(request)
        except errors.InvalidArgumentError as error:
            if not sent:
                raise errors.SchedulerError(str(error), error.reason) from None
            if sent > 1:
                self._suspects = sent
                return
            with desk.lock:
                desk.queue.popleft()
                desk.dropped_reports += 1
            self._suspects = 0
            raise
        self._suspects = max(self._suspects - sent, 0)
        with desk.lock:
            for _ in range(sent):
                desk.queue.popleft()
            if ticks:
                plans = [decision.assignments for decision in decisions]
                desk.receive(ticks, plans, adapts=desk.error is None)

    def _update(self, change: Change) -> Generator[calls.Call[Any], Any, None]:
        desk = self._desk
        if self._update_call is None:
            self._update_call = calls.update_access_point(self._registered.id, change)
        try:
            yield self._update_call
        except errors.InvalidArgumentError:
            self._update_call = None
            with desk.lock:
                desk.queue.popleft()
                wanted = self._registered
                for fact in desk.queue:
                    wanted = fact.applied_to(wanted) if isinstance(fact, Change) else wanted
                desk.configure(wanted)
            raise
        self._registered, self._update_call = change.applied_to(self._registered), None
        with desk.lock:
            desk.queue.popleft()


def _among(ids: Any, members: Any) -> list[str]:
    return sorted({member.id for member in members}.intersection(ids)) if ids else []
