"""The radio's side of a driver: plans that wait to be played, and facts that wait to be sent.

Nothing here touches the network. It counts in ticks; `errands` turns those into epochs.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from aoisched.client import _messages as messages
from aoisched.client._changes import Change
from aoisched.client._driver.absences import Absence, Calendar, without
from aoisched.client._driver.fallback import RoundRobin
from aoisched.client._driver.slots import Slots, whole_number
from aoisched.client._errors import SchedulerError, wrong
from aoisched.client._values import AccessPoint, Assignment, Outcome
from aoisched.v1 import scheduler_pb2 as pb

Fallback = Callable[[AccessPoint, int], Iterable[tuple[str, str]]]
"""From the users and channels that are available, and the slot, to pairs of their ids."""

MOST_FRAME, MOST_LEAD = 256, 768
MOST_QUEUED_REPORTS = 100_000
_PLANS_IN_TIME_TO_SHORTEN = 1_000


class Desk:
    """Its lock guards all of it, and is never held across a call."""

    def __init__(
        self,
        access_point: AccessPoint,
        frame: int,
        lead: int | None,
        modulus: int | None,
        fallback: Fallback | None,
    ) -> None:
        messages.access_point(access_point)
        self.lock = threading.RLock()
        self._frame = whole_number("frame", frame, 1, MOST_FRAME)
        usual_lead = frame if frame > 1 else 0
        self._least_lead = usual_lead if lead is None else whole_number("lead", lead, 0, MOST_LEAD)
        self._slots = Slots(modulus)
        self._modulus = modulus
        self.calendar = Calendar((), modulus)
        self._fallback = fallback or RoundRobin()
        self._plans: dict[int, Sequence[Assignment]] = {}
        self._plans_in_time = 0
        self.lead = self._least_lead
        self.queue: deque[pb.Report | Change] = deque()
        self.first_tick: int | None = None
        self.now: int | None = None
        """The latest tick that the radio has asked for, or is about to."""
        self.unplanned = 0
        """The first tick that has no plan and has not been played."""
        self.unavailable: tuple[Sequence[str], Sequence[str]] = (), ()
        self.is_flushing = False
        self.fallback_epochs = self.dropped_reports = 0
        self.error: SchedulerError | None = None
        self.configure(access_point)

    def configure(self, access_point: AccessPoint) -> None:
        self.access_point = access_point
        users, channels = map(set, self.unavailable)
        self._available = replace(
            access_point,
            users=[user for user in access_point.users if user.id not in users],
            channels=[channel for channel in access_point.channels if channel.id not in channels],
        )
        self._user_ids = {user.id for user in self._available.users}
        self._channel_ids = {channel.id for channel in self._available.channels}

    def move_to(self, slot: int) -> int:
        tick = self._slots.tick(slot)
        if self.first_tick is None:
            self.first_tick = self.unplanned = tick
        self.now = tick if self.now is None else max(self.now, tick)
        return tick

    def has_plan(self, slot: int) -> bool:
        return self.move_to(slot) in self._plans

    def assignments(self, slot: int) -> list[Assignment]:
        tick = self.move_to(slot)
        if (planned := self._plans.get(tick)) is None:
            pairs = self._fallback(without(self._available, self.calendar.absent(tick)), slot)
            planned = self._plans[tick] = [Assignment(*pair, 0.0) for pair in pairs]
            self.fallback_epochs += 1
            self.unplanned = max(self.unplanned, tick + 1)
        self._forget_before(tick - MOST_LEAD)
        users, channels = self._user_ids, self._channel_ids
        absent = self.calendar.absent(tick)
        planned = [each for each in planned if not absent.bars(each.user_id, each.channel_id)]
        return [each for each in planned if each.user_id in users and each.channel_id in channels]

    def report(self, slot: int, outcomes: Iterable[Outcome], *, looks_ahead: bool) -> None:
        sent = messages.outcomes(outcomes)
        self._slots.reported = tick = self.move_to(slot)
        self._forget_before(tick + 1)
        self.unplanned = max(self.unplanned, tick + 1)
        if len(self.queue) < MOST_QUEUED_REPORTS:
            self.queue.append(pb.Report(epoch=tick, outcomes=sent))
        else:
            self.dropped_reports += 1
        if looks_ahead and self.now == tick:
            self.now = tick + 1

    def update(self, access_point: AccessPoint) -> None:
        messages.access_point(access_point)
        if access_point.id != self.access_point.id:
            raise wrong("access_point.id", access_point.id, repr(self.access_point.id))
        if change := Change.between(self.access_point, access_point):
            self.queue.append(change)
            self.configure(change.applied_to(self.access_point))

    def set_unavailable(self, user_ids: Iterable[str], channel_ids: Iterable[str]) -> None:
        checked = messages.built(pb.Restriction, **messages.unavailable(user_ids, channel_ids))
        self.unavailable = [*checked.unavailable_user_ids], [*checked.unavailable_channel_ids]
        self.configure(self.access_point)

    def set_absences(self, absences: Iterable[Absence]) -> None:
        self.calendar = Calendar(absences, self._modulus)

    def wanted(self, *, one_frame: bool) -> range:
        """The ticks to plan now."""
        if self.now is None or self.is_flushing:
            return range(0)
        first = max(self.unplanned, self.now)
        if (short := self.now + self.lead + 1 - first) <= 0:
            return range(0)
        # One call is under way at a time, so slow calls must bring long frames.
        frame = max(self._frame, (self.lead - self._least_lead) // 2)
        frames = 1 if one_frame else -(-short // frame)
        return range(first, first + min(frames * frame, MOST_FRAME))

    def receive(self, ticks: range, plans: Iterable[Sequence[Assignment]], *, adapts: bool) -> None:
        is_late = self.unplanned > ticks.start
        for tick, plan in zip(ticks, plans, strict=True):
            if tick >= self.unplanned:
                self._plans[tick] = plan
        self.unplanned = max(self.unplanned, ticks.stop)
        self._plans_in_time = 0 if is_late else self._plans_in_time + 1
        if adapts and is_late:
            self.lead = min(2 * self.lead + 1, MOST_LEAD)
        elif self._plans_in_time == _PLANS_IN_TIME_TO_SHORTEN:
            self.lead, self._plans_in_time = max(self.lead * 3 // 4, self._least_lead), 0

    def _forget_before(self, tick: int) -> None:
        while self._plans and (oldest := next(iter(self._plans))) < tick:
            del self._plans[oldest]
