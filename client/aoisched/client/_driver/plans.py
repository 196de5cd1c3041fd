"""The plans that wait to be played, and the ticks that need one next."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aoisched.client._driver.absences import EVERYONE, Absent
from aoisched.client._driver.counter import SlotCounter
from aoisched.client._driver.idle_slots import IdleSlotDetector
from aoisched.client._driver.pace import MOST_FRAME, LeadController
from aoisched.client._values import Assignment

OPEN_EPOCHS = 1_024
"""The scheduler closes all that lies further before the end of a plan."""


class Plan(NamedTuple):
    grants: Sequence[Assignment]
    user_ids: frozenset[str]
    """The users that the scheduler knew when it made the plan."""


@dataclass(slots=True)
class Played:
    grants: Sequence[Assignment]
    plan: Plan | None = None
    handed_out: Sequence[Assignment] = ()


class Plans:
    def __init__(self, counter: SlotCounter, pace: LeadController) -> None:
        self._counter, self._pace = counter, pace
        self.detector = IdleSlotDetector()
        self.fetched: dict[int, Plan | None] = {}
        """None for a tick that was idle when it was planned."""
        self.played: dict[int, Played] = {}
        """The radio has asked for these, and they keep their answers."""
        self.now: int | None = None
        """The tick that the radio has come to, or is about to."""
        self.peek: int | None = None
        """One that it would like to have besides."""
        self._missed: int | None = None
        """The latest tick that had no plan."""
        self._floor = 0
        self._covered = 0
        """No tick from `now` up to this one needs a plan."""

    def __contains__(self, tick: int) -> bool:
        return tick in self.fetched or tick in self.played

    def move_to(self, tick: int) -> None:
        if self.now is None or tick < self.now:
            self._covered, self._floor = tick, min(self._floor, tick)
        self.now = tick

    def miss(self, tick: int) -> None:
        self._missed = tick
        self._pace.miss()

    def reconsider(self) -> None:
        """After a change of the ticks that are idle."""
        self._covered = self.now or 0

    def absent(self, tick: int) -> Absent:
        """As declared, or as inferred from the reports."""
        is_idle = self.detector.calendar.absent(tick)
        return EVERYONE if is_idle else self._counter.calendar.absent(tick)

    def wanted(self, *, one_frame: bool) -> range:
        """The ticks to plan now."""
        if self.now is None:
            return range(0)
        # With no lead, a radio that asks as soon as it has reported would never find a plan.
        lead = self._pace.lead or int(not one_frame and self._is_on_fallback())
        horizon = self._next_usable(self.now) + lead
        if self._covered > horizon and self.peek is None:
            return range(0)
        first = self._next_usable(max(self._covered, self.now, self._counter.oldest))
        while first <= horizon and not self.needs_plan(first):
            first = self._next_usable(first + 1)
        self._covered, frame = first, self._pace.frame
        if (short := horizon + 1 - first) <= 0:
            if self.peek is None or self.peek < first or not self.needs_plan(self.peek):
                self.peek = None
                return range(0)
            first, short = self.peek, 1
        count = min(frame if one_frame else -(-short // frame) * frame, MOST_FRAME)
        # A plan must not close an epoch whose report may still come.
        stop = self._counter.calendar.next_usable(self._counter.oldest) + OPEN_EPOCHS
        return range(first, min(first + count, stop))

    def receive(self, ticks: range, plans: Iterable[Plan | None]) -> None:
        oldest, first = self._counter.oldest, ticks.start
        was_overtaken = first < oldest or first in self.played
        was_overtaken |= not self._pace.lead and self._is_on_fallback()
        self._pace.receive(was_overtaken=was_overtaken, delay=(self.now or 0) - first)
        for tick, plan in zip(ticks, plans, strict=True):
            if tick >= oldest:  # The scheduler keeps its first answer, also an idle one.
                self.fetched.setdefault(tick, plan)

    def forget_before(self, tick: int) -> None:
        for plans in (self.fetched, self.played):
            is_few = tick - self._floor <= len(plans)
            for old in range(self._floor, tick) if is_few else [t for t in plans if t < tick]:
                plans.pop(old, None)
        self._floor = tick

    def _is_on_fallback(self) -> bool:
        return self._missed == self.now and self.now in self.played

    def needs_plan(self, tick: int) -> bool:
        return not (tick in self or self.absent(tick).everyone)

    def _next_usable(self, tick: int) -> int:
        declared, inferred = self._counter.calendar, self.detector.calendar
        if not (declared.absences or inferred.absences):
            return tick
        return declared.next_usable(inferred.next_usable(declared.next_usable(tick)))
