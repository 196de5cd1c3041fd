"""The radio's side of a driver: plans that wait to be played, and facts that wait to be sent.

Nothing here touches the network. It counts in ticks; `errands` turns those into epochs.
"""

import threading
from collections.abc import Callable, Iterable, Sequence

from aoisched.client import _messages as messages
from aoisched.client._blocks import Spectrum
from aoisched.client._driver.absences import NOBODY, Absence, Absent, Calendar, doubt, without
from aoisched.client._driver.budgets import Budgets
from aoisched.client._driver.clock import Clock
from aoisched.client._driver.fallback import Fallback, RoundRobin
from aoisched.client._driver.habits import WINDOW, Habits
from aoisched.client._driver.outbox import Outbox, TickReport, queue_is_full
from aoisched.client._driver.pace import MOST_FRAME, Pace
from aoisched.client._driver.plans import Plans, Played
from aoisched.client._driver.troubles import Troubles
from aoisched.client._errors import InvalidArgumentError, SchedulerError, UnavailableError, wrong
from aoisched.client._values import AccessPoint, Assignment, Measurement, Outcome
from aoisched.v1 import scheduler_pb2 as pb

_LATE_REPORT_EPOCHS = 64


class Desk:
    """Its lock guards all of it, and is never held across a call."""

    def __init__(
        self,
        access_point: AccessPoint,
        pace: Pace,
        modulus: int | None,
        fallback: Fallback | None,
        *,
        lock_step: bool,
    ) -> None:
        if not (fallback is None or callable(fallback)):
            raise wrong("fallback", fallback, "a function of the access point and the slot")
        self.lock = threading.RLock()
        self.outbox, self.pace, self.clock = Outbox(access_point), pace, Clock(modulus)
        self.plans, self.troubles = Plans(self.clock, pace), Troubles(access_point.id)
        self.unavailable = NOBODY
        self.lock_step, self.is_flushing = lock_step, False
        self._is_asking = False
        self._fallback, self._spares = fallback or RoundRobin(), RoundRobin()
        self._budgets = Budgets()
        self._last_silent: set[str] = set()
        self._stray: tuple[int, Sequence[Assignment]] | None = None
        """The answer for the latest leap."""
        self.configure(access_point)

    def configure(self, access_point: AccessPoint) -> None:
        # A plan may be under way, and the scheduler takes reports of it for a while after.
        last = max(self.plans.fetched, default=0), self.clock.held or 0, self.plans.now or 0
        until = max(last) + self.pace.lead + MOST_FRAME + _LATE_REPORT_EPOCHS
        self.outbox.configure(access_point, self.clock.reported or 0, until)
        self._budgets.configure(access_point.users)
        self._find_available()

    def update(self, access_point: AccessPoint) -> None:
        if changed := self.outbox.change_to(access_point):
            self.configure(changed)

    def set_unavailable(self, user_ids: Iterable[str], channel_ids: Iterable[str]) -> None:
        ids = messages.built(pb.Restriction, **messages.unavailable(user_ids, channel_ids))
        users, channels = ids.unavailable_user_ids, ids.unavailable_channel_ids
        self.unavailable = Absent(frozenset(users), frozenset(channels))
        self._find_available()

    def set_absences(self, absences: Iterable[Absence]) -> None:
        calendar = Calendar(absences, self.clock.modulus)
        if calendar.absences == self.clock.calendar.absences:
            return
        self.clock.calendar, self.plans.habits = calendar, Habits()
        self.plans.reconsider()
        for each in calendar.absences:
            users = set(each.user_ids) - self.outbox.users.present
            if strangers := users | (set(each.channel_ids) - self.outbox.channels.present):
                notice = f"an absence names {min(strangers)!r}, which the access point lacks"
                self.troubles.tell(notice, "absence")
            elif oddity := doubt(each):
                self.troubles.tell(f"an absence {oddity}", "absence")

    def has_plan(self, slot: int) -> bool:
        tick = self.clock.tick(slot)
        if self.clock.trusted is None and self.clock.look(tick):
            self._move_to(tick)
        if tick in self.plans or self.plans.absent(tick).everyone:
            return True
        if not self.clock.is_leap(tick):
            self.plans.peek, self._is_asking = tick, True
        return False

    def expect(self, slot: int) -> bool:
        """The radio will wait for this slot. False if it is too wild to be planned."""
        tick = self._played_tick(slot)
        if is_believed := self.clock.wait(tick):
            self._move_to(tick)
        else:
            self.troubles.mishap(self._wild(slot, "it gets no plan"))
        return is_believed

    def assignments(self, slot: int, delay: Callable[[], SchedulerError]) -> list[Assignment]:
        """`delay` says what holds up a plan that is due."""
        tick = self._played_tick(slot)
        absent = self.clock.calendar.absent(tick)
        if is_believed := self.clock.look(tick):
            self._move_to(tick)
        if absent.everyone:
            return []
        if is_believed:
            if tick not in self.plans.played:
                self.plans.played[tick] = self._play(tick, slot, absent, delay)
                self._forget_before(self.clock.oldest)
            self._reassign(played := self.plans.played[tick], tick, slot, absent)
            grants = played.grants
        else:
            if not self._stray or self._stray[0] != tick:
                self._stray = tick, self._improvise(self._fallback, slot, absent, None)
                self.troubles.fall_back(self._wild(slot, "it is on the fallback"))
            grants = self._stray[1]
        users, channels = self._user_ids, self._channel_ids
        grants = [each for each in grants if each[0] in users and each[1] in channels]
        if absent:
            grants = [each for each in grants if not absent.bars(each[0], each[1])]
        if blocks := self.outbox.blocks:  # An update may have changed them since the plan.
            spectrum = Spectrum()
            grants = [each for each in grants if spectrum.take(blocks.get(each[1], ()))]
        if 0 < (limit := self._available.max_transmissions) < len(grants):
            grants = sorted(grants, key=lambda each: -each.index)[:limit]
        if self._budgets.shares:
            grants = [each for each in grants if self._budgets.grant(each[0], tick)]
        if is_believed:
            played.handed_out = tuple(grants)
        return grants

    def report(
        self, slot: int, outcomes: Iterable[Outcome], measurements: Iterable[Measurement] = ()
    ) -> None:
        clock, outbox = self.clock, self.outbox
        tick = clock.tick(slot)
        played = self.plans.played.get(tick)
        planned = played.grants if played and played.plan else ()
        report, senders, fault = outbox.checked(
            outcomes, measurements, planned, clock.reported or 0
        )
        report.message.epoch = tick
        if clock.confirms_held(tick):
            self.release_held()
        elif outbox.held is not None:
            wild = clock.slot(outbox.held.message.epoch)
            outbox.held, clock.held, outbox.dropped = None, None, outbox.dropped + 1
            message = f"slot {slot} followed slot {wild}, whose report is dropped as a glitch"
            self.troubles.mishap(InvalidArgumentError(message, "WILD_SLOT"))
        if clock.is_leap(tick):
            outbox.held, clock.held = report, tick
        else:
            self._note_habits(tick, slot, has_outcomes=bool(senders))
            clock.report(tick)
            self._enter(report, senders)
        if fault:
            error = InvalidArgumentError(f"slot {slot}: {fault}", "INVALID_VALUE")
            self.troubles.mishap(error)
            if self.lock_step:
                raise error

    def release_held(self) -> None:
        if (report := self.outbox.held) is not None:
            self.outbox.held = None
            self._enter(report, {outcome.user_id for outcome in report.message.outcomes})

    def wanted(self) -> range:
        """In lock-step only the radio's asking starts a plan, so that no race decides its ticks."""
        if self.is_flushing or (self.lock_step and not self._is_asking):
            return range(0)
        return self.plans.wanted(one_frame=self.lock_step)

    def _played_tick(self, slot: int) -> int:
        tick = self.clock.tick(slot)
        if self.clock.confirms_held(tick):
            self.release_held()
        return tick

    def _move_to(self, tick: int) -> None:
        self._is_asking = True
        if tick not in self.plans.played:
            self.plans.move_to(tick)

    def _play(
        self, tick: int, slot: int, absent: Absent, delay: Callable[[], SchedulerError]
    ) -> Played:
        if (plan := self.plans.fetched.get(tick)) is not None:
            self.troubles.follow_plan()
            return Played(plan.grants, plan)
        if self.plans.absent(tick).everyone:
            # If the radio has changed its habits, these grants will show it.
            return Played(self._improvise(self._spares, slot, absent, None))
        grants = self._improvise(self._fallback, slot, absent, tick)
        if tick in self.plans.fetched:
            self.troubles.fall_back(_was_idle(slot))
        else:
            self.troubles.fall_back(self.troubles.failure or delay())
            self.pace.miss()
            self.plans.missed = tick
        return Played(grants)

    def _reassign(self, played: Played, tick: int, slot: int, absent: Absent) -> None:
        """Gives the planned grants of users who have left to others, newcomers first."""
        members = self.outbox.users.present
        if not played.plan or not (vacant := {g[1] for g in played.grants if g[0] not in members}):
            return
        grants = [each for each in played.grants if each[0] in members]
        for passed_over in (played.plan.user_ids, NOBODY.users):
            if vacant := vacant - {each[1] for each in grants}:
                users = absent.users | passed_over | {each[0] for each in grants}
                channels = absent.channels | (self._channel_ids - vacant)
                grants += self._improvise(self._spares, slot, Absent(users, channels), tick)
        played.grants = grants

    def _improvise(
        self, rule: Fallback, slot: int, absent: Absent, tick: int | None
    ) -> list[Assignment]:
        """Without a `tick` the grants will hardly be used, and no budget is spent on them."""
        spent = frozenset(self._budgets.shares) if tick is None else self._budgets.spent(tick)
        barred = Absent(absent.users | spent, absent.channels, absent.everyone)
        pairs = rule(without(self._available, barred), slot)
        return [Assignment(user, channel, 0.0) for user, channel in pairs if user not in spent]

    def _note_habits(self, tick: int, slot: int, *, has_outcomes: bool) -> None:
        plans, habits, declared = self.plans, self.plans.habits, self.clock.calendar
        calendar, summary = habits.calendar, habits.summary
        played = plans.played.get(tick)
        if has_outcomes and played and not played.plan and calendar.absent(tick):
            self.troubles.fall_back(_was_idle(slot))
        skipped = tick if self.clock.trusted is None else max(self.clock.oldest, tick - WINDOW)
        while (skipped := declared.next_usable(skipped)) < tick:
            if skipped in plans or calendar.absent(skipped):
                habits.note(skipped, used=False)
            skipped += 1
        if has_outcomes:
            habits.note(tick, used=True)
        elif played and (users := {each[0] for each in played.handed_out}):
            # If the same users leave their grants unused again, it is they and not the slot.
            if users != self._last_silent:
                habits.note(tick, used=False)
            self._last_silent = users
        if habits.calendar is not calendar:
            plans.reconsider()
        if habits.summary and habits.summary != summary:
            self.troubles.tell(habits.summary, "habits")

    def _enter(self, report: TickReport, senders: set[str]) -> None:
        tick, self._is_asking = report.message.epoch, False
        if not self.outbox.add(report):
            self.troubles.mishap(queue_is_full("later reports are dropped"))
        if self._budgets.shares:
            self._budgets.settle(tick, senders)
        self.plans.forget_before(tick + 1)
        if self.plans.now is None or self.plans.now <= tick:
            self.plans.move_to(tick + 1)

    def _forget_before(self, tick: int) -> None:
        """For a radio that sends no reports."""
        if self.clock.reported is None or tick > self.clock.reported + 1:
            self._budgets.settle(tick - 1)
            self.plans.forget_before(tick)

    def _find_available(self) -> None:
        self._available = without(self.outbox.access_point, self.unavailable)
        self._user_ids = {user.id for user in self._available.users}
        self._channel_ids = {channel.id for channel in self._available.channels}

    def _wild(self, slot: int, consequence: str) -> InvalidArgumentError:
        return InvalidArgumentError(
            f"slot {slot} is far ahead of the slots before it, so {consequence}; "
            "plans resume once the radio goes on from there, or comes back",
            "WILD_SLOT",
        )


def _was_idle(slot: int) -> UnavailableError:
    return UnavailableError(f"slot {slot} was taken to be idle when it was planned", "WAS_IDLE")
