"""The scheduler's side of a driver: register, send what is queued, fetch plans, and recover.

It is written once for threads and for asyncio, as a generator. It yields a call and is sent the
result or thrown the error; it yields a number to pause for so long, and None to wait for the radio.
All that it knows is in `Errands`, so a generator may be abandoned and another started.
"""

from collections.abc import Generator, Iterable
from itertools import islice
from typing import Any

from aoisched.client import _calls as calls
from aoisched.client import _errors as errors
from aoisched.client._backoff import Backoff
from aoisched.client._changes import Change
from aoisched.client._driver.desk import Desk
from aoisched.client._driver.measurements import align
from aoisched.client._driver.outbox import TickReport
from aoisched.client._driver.pace import MOST_FRAME
from aoisched.client._driver.plans import OPEN_EPOCHS, Plan
from aoisched.client._driver.registration import Calls, Registration, is_for_want_of_memory
from aoisched.v1 import scheduler_pb2 as pb

Errand = Generator[calls.Call[Any] | float | None, Any, None]

_MOST_OUTCOMES = 16_384
_MOST_MEASUREMENT_BYTES = 4 << 20
_MOST_RESTRICTED_IDS = 65_536
_MOST_PLAN_WORK = 2**24


class Errands:
    def __init__(self, desk: Desk, *, reset: bool) -> None:
        self._desk = desk
        self._registration = Registration(desk, reset=reset)
        self._backoff = Backoff()
        self._server_epoch: int | None = None
        """None until the server is known to have the access point, and 0 once that is used."""
        self._is_new = False
        """The server's clock has not started."""
        self._offset = 1
        """An epoch is a tick plus this."""
        self._closed = 0
        """This driver's own plans may have closed the epochs before it."""
        self._suspects = 0
        """So many queued reports go one by one, since one of them has been refused."""
        self._plan_was_refused = False
        self._reports_go_first = False
        """They must get through even where plans do not."""
        self.is_in_haste = False
        """Reports are sent without waiting for a plan to carry them."""
        self._setback: errors.SchedulerError | None = None
        """The latest failure, until a plan has come."""
        self.last_word: errors.SchedulerError | None = None
        """The server's refusal of the access point, once no update can come to mend it."""

    @property
    def is_done(self) -> bool:
        """Whether all that is due has been done. Hold the desk's lock."""
        desk, queue = self._desk, self._desk.outbox.queue
        is_urgent = desk.is_flushing or self.is_in_haste or len(queue) > MOST_FRAME
        if queue and (is_urgent or isinstance(queue[-1], Change)):
            return False
        return not (self._server_epoch is None or self._registration.is_in_doubt or desk.wanted())

    def delay(self) -> errors.SchedulerError:
        """Why a plan that is due is not here, though the latest call did not fail."""
        if self._setback:
            message = f"catching up on {len(self._desk.outbox):,} reports, after: {self._setback}"
            return errors.UnavailableError(message, self._setback.reason)
        if self._server_epoch is None:
            return errors.UnavailableError("the scheduler has not answered yet", "STARTING")
        message = f"the plan did not come in time, with a lead of {self._desk.pace.lead} epochs"
        return errors.UnavailableError(message, "LATE")

    def run(self) -> Errand:
        desk = self._desk
        while True:
            with desk.lock:
                is_done, is_closing = self.is_done, desk.is_flushing
            if is_done:
                yield None
                continue
            try:
                yield from self._next()
            except Exception as error:  # Whatever it is, the radio must hear of it.
                if not isinstance(error, errors.SchedulerError):
                    error = errors.SchedulerError(f"a fault in the driver: {error!r}")
                with desk.lock:
                    self._recover(error, is_closing=is_closing)
                yield self._backoff.pause_after(error)
            else:
                self._backoff.succeed()

    def _next(self) -> Calls[None]:
        desk, registration = self._desk, self._registration
        with desk.lock:
            first = desk.outbox.queue[0] if desk.outbox.queue else None
        if self._server_epoch is None:
            status = yield from registration.register()
            self._server_epoch, self._is_new = status.epoch, not status.epoch_count
        elif isinstance(first, Change):
            yield from registration.update(first)
        elif registration.is_in_doubt:
            yield from registration.restore_members()
        else:
            yield from self._send()
        with desk.lock:
            if not self._plan_was_refused:
                desk.troubles.succeed()

    def _recover(self, error: errors.SchedulerError, *, is_closing: bool) -> None:
        self._desk.pace.fail(is_strain=errors.is_strain(error))
        lost = errors.NotFoundError | errors.EpochClosedError | errors.AlreadyExistsError
        if isinstance(error, lost):
            # The server has lost its store, or its clock is not where this driver left it.
            self._server_epoch = None
        is_refusal = not (isinstance(error, lost) or _may_pass(error))
        self._desk.troubles.fail(error, is_refusal=is_refusal)
        self._setback = error
        if is_refusal and is_closing and self._server_epoch is None:
            self.last_word = error

    def _send(self) -> Calls[None]:
        desk, registered = self._desk, self._registration.access_point
        with desk.lock:
            queue, room = desk.outbox.queue, _MOST_OUTCOMES // (len(registered.channels) + 1)
            most = 1 if self._suspects else max(min(MOST_FRAME, room), 1)
            reports = _batch(islice(desk.outbox.leading_reports(), most), len(registered.channels))
            go_alone = len(reports) < len(queue) or self._suspects or self._reports_go_first
            ticks = range(0) if reports and go_alone else desk.wanted()
            earliest = reports[0].message.epoch if reports else desk.clock.oldest
            if not (reports or ticks) or (queue and not reports):
                return
            # A counter that outlived a reboot keeps its gap. Any other goes on from the server's.
            self._offset = offset = max(self._offset, (self._server_epoch or 1) - earliest)
            self._server_epoch = 0
            request = pb.PlanRequest(access_point_id=registered.id)
            if self._is_new and not reports and earliest < ticks.start:
                # The first call starts the clock, and an earlier slot may yet be reported.
                request.first_epoch, ticks = earliest + offset, range(0)
            ticks, idle = self._ask_for(ticks, request)
        for report, channel_order in reports:
            # After a long absence has been planned across, nothing can be said of its slots.
            if report.outcomes or report.epoch + offset >= self._closed or self._is_new:
                request.reports.append(report)
                request.reports[-1].epoch += offset
                if report.measurements:
                    known = self._registration
                    align(request.reports[-1], channel_order, known.channel_order, known.user_ids)
        yield from self._plan(request, len(reports), ticks, idle, earliest + offset)

    def _ask_for(self, ticks: range, request: pb.PlanRequest) -> tuple[range, set[int]]:
        """Fills in as many as a call can take. Returns those, and which of them are idle."""
        desk, idle = self._desk, set[int]()
        users, channels = self._registration.user_ids, self._registration.channel_ids
        ticks = ticks[: max(_MOST_PLAN_WORK // max(len(users) * len(channels), 1), 1)]
        while len(ticks) > 1 and desk.plans.absent(ticks[-1]).everyone:
            ticks = ticks[:-1]
        room = _MOST_RESTRICTED_IDS
        for position, tick in enumerate(ticks):
            if not (absent := desk.plans.absent(tick)):
                continue
            away = users & absent.users, channels if absent.everyone else channels & absent.channels
            if (room := room - sum(map(len, away))) < 0 and position:
                ticks = ticks[:position]
                break
            if absent.everyone:
                idle.add(tick)
            request.restrictions.add(
                epoch=tick + self._offset,
                unavailable_user_ids=away[0],
                unavailable_channel_ids=away[1],
            )
        if ticks:
            request.first_epoch, request.epoch_count = ticks.start + self._offset, len(ticks)
            request.unavailable_user_ids.extend(users & desk.unavailable.users)
            request.unavailable_channel_ids.extend(channels & desk.unavailable.channels)
        return ticks, idle

    def _plan(
        self, request: pb.PlanRequest, sent: int, ticks: range, idle: set[int], earliest: int
    ) -> Calls[None]:
        desk, was_closed = self._desk, earliest < self._closed
        end = request.first_epoch + len(ticks)
        self._closed = max(self._closed, earliest if self._is_new else 0, end - OPEN_EPOCHS)
        try:
            decisions = yield calls.planned(request)
        except (errors.EpochClosedError, errors.AlreadyExistsError) as error:
            raise self._moved(error, by_another=not was_closed) from None
        except errors.InvalidArgumentError as error:
            if not (yield from self._registration.restore_members()):
                if not sent:
                    self._plan_was_refused = True
                    raise
                if is_alone := sent == 1 and not ticks:
                    self._drop_first(error)
                self._suspects = 0 if is_alone else sent
            return
        except errors.ResourceExhaustedError as error:
            if ticks and is_for_want_of_memory(error):
                self._plan_was_refused = self._reports_go_first = True
                desk.pace.start_over()
            raise
        self._suspects = max(self._suspects - sent, 0)
        self._is_new = self._reports_go_first = False
        plans = [decision.assignments for decision in decisions]
        self._registration.notice(plans)
        with desk.lock:
            for _ in range(sent):
                desk.outbox.queue.popleft()
            if ticks and not desk.is_flushing:
                self._plan_was_refused, self._setback = False, None
                known = frozenset(self._registration.user_ids)
                usable = zip(ticks, (Plan(each, known) for each in plans), strict=True)
                desk.plans.receive(ticks, [None if t in idle else plan for t, plan in usable])

    def _drop_first(self, error: errors.SchedulerError) -> None:
        """The desk has checked each report, but one may name a member that never came to be."""
        outbox, troubles = self._desk.outbox, self._desk.troubles
        with self._desk.lock:
            if not self._registration.leave_out_strangers():
                outbox.queue.popleft()
                outbox.dropped += 1
                troubles.mishap(error, is_refusal=True)
            elif not troubles.has_mishap:  # Else that is the refusal of the update.
                troubles.mishap(error)

    def _moved(self, error: errors.SchedulerError, *, by_another: bool) -> errors.SchedulerError:
        if by_another:
            id, reason = self._registration.access_point.id, "SECOND_DRIVER"
            message = f"a second driver, or another caller, is reporting for {id!r} too"
        else:
            message = "the radio is back from a slot far ahead, and goes on from the server's epoch"
            reason = "WILD_SLOT"
        error.args, error.reason = (message,), reason
        with self._desk.lock:
            self._desk.troubles.mishap(error)
        return error


def _batch(reports: Iterable[TickReport], channel_count: int) -> list[TickReport]:
    """As many as one call can take for their measurements, and at least one."""
    batch: list[TickReport] = []
    room = _MOST_MEASUREMENT_BYTES
    for report in reports:
        room -= len(report.message.measurements) * (256 + 8 * channel_count)
        if room < 0 and batch:
            break
        batch.append(report)
    return batch


def _may_pass(error: errors.SchedulerError) -> bool:
    """Whether waiting may mend it, as it does a full disk or a crowd."""
    if isinstance(error, errors.ResourceExhaustedError):
        return not is_for_want_of_memory(error)
    return isinstance(error, errors.UnavailableError)
