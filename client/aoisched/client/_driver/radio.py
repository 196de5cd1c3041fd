"""The radio's side of a session: it hands out grants, and queues reports and updates.

A call is refused before it has changed anything, or else the driver goes on correctly.
"""

from collections.abc import Iterable, Sequence

from aoisched.client import _messages as messages
from aoisched.client._blocks import Spectrum
from aoisched.client._driver.absences import NOBODY, Absence, Absent, Calendar, doubt, without
from aoisched.client._driver.budgets import Budgets
from aoisched.client._driver.counter import SlotCounter
from aoisched.client._driver.diagnostics import Diagnostics
from aoisched.client._driver.fallback import Fallback, RoundRobin, reassigned
from aoisched.client._driver.idle_slots import WINDOW, IdleSlotDetector
from aoisched.client._driver.outbox import Outbox, TickReport, queue_is_full
from aoisched.client._driver.pace import MOST_FRAME, LeadController
from aoisched.client._driver.plans import Plans, Played
from aoisched.client._errors import InvalidArgumentError, SchedulerError, UnavailableError, wrong
from aoisched.client._values import AccessPoint, Assignment, Measurement, Outcome
from aoisched.v1 import scheduler_pb2 as pb

_LATE_REPORT_EPOCHS = 64


class RadioSide:
    def __init__(
        self,
        access_point: AccessPoint,
        frame: int = 1,
        lead: int | None = None,
        modulus: int | None = None,
        fallback: Fallback | None = None,
        lock_step: bool = False,
        absences: Iterable[Absence] = (),
    ) -> None:
        if not (fallback is None or callable(fallback)):
            raise wrong("fallback", fallback, "a function of the access point and the slot")
        self.pace, self.counter = LeadController(frame, lead), SlotCounter(modulus)
        self.outbox, self.plans = Outbox(access_point), Plans(self.counter, self.pace)
        self.diagnostics, self.unavailable, self._budgets = Diagnostics(), NOBODY, Budgets()
        self.lock_step, self.is_closing, self._is_asking = lock_step, False, False
        self._fallback, self._spares = fallback or RoundRobin(), RoundRobin()
        self._last_silent: set[str] = set()
        self._leap: tuple[int, Played] | None = None
        """The answer for the latest tick that is not believed."""
        self._configure(access_point)
        self.set_absences(absences)

    def update(self, access_point: AccessPoint) -> None:
        if changed := self.outbox.change_to(access_point):
            self._configure(changed)

    def undo_update(self, before: AccessPoint, refusal: SchedulerError) -> None:
        """The server has refused the update at the front of the outbox. Later ones still hold."""
        self.outbox.drop_first()
        self._configure(self.outbox.after_updates(before))
        refusal.args = (f"an update was refused, and is undone: {refusal}",)
        self.diagnostics.record(refusal, is_refusal=True)

    def set_unavailable(self, user_ids: Iterable[str], channel_ids: Iterable[str]) -> None:
        ids = messages.built(pb.Restriction, **messages.unavailable(user_ids, channel_ids))
        users, channels = ids.unavailable_user_ids, ids.unavailable_channel_ids
        self.unavailable = Absent(frozenset(users), frozenset(channels))
        self._find_available()

    def set_absences(self, absences: Iterable[Absence]) -> None:
        calendar = Calendar(absences, self.counter.modulus)
        if calendar.absences == self.counter.calendar.absences:
            return
        self.counter.calendar, self.plans.detector = calendar, IdleSlotDetector()
        self.plans.reconsider()
        for each in calendar.absences:
            users = set(each.user_ids) - self.outbox.users.present
            if strangers := users | (set(each.channel_ids) - self.outbox.channels.present):
                notice = f"an absence names {min(strangers)!r}, which the access point lacks"
                self.diagnostics.tell(notice, "absence")
            elif oddity := doubt(each):
                self.diagnostics.tell(f"an absence {oddity}", "absence")

    def has_plan(self, slot: int) -> bool:
        tick = self.counter.tick(slot)
        if self.counter.trusted is None and self.counter.look(tick):
            self._move_to(tick)
        if not self.plans.needs_plan(tick):
            return True
        if not self.counter.is_leap(tick):
            self.plans.peek, self._is_asking = tick, True
        return False

    def expect(self, slot: int) -> bool:
        """The radio will wait for this slot. False if it is too far ahead to be planned."""
        tick = self._played_tick(slot)
        if is_believed := self.counter.wait(tick):
            self._move_to(tick)
        else:
            self.diagnostics.record(_far_ahead(slot, "it gets no plan"))
        return is_believed

    def assignments(self, slot: int, obstacle: SchedulerError | None = None) -> list[Assignment]:
        """A shell that knows why plans cannot come passes that as the `obstacle`."""
        tick, plans = self._played_tick(slot), self.plans
        absent = self.counter.calendar.absent(tick)
        if is_believed := self.counter.look(tick):
            self._move_to(tick)
        if absent.everyone:
            return []
        if is_believed:
            if tick not in plans.played:
                plans.played[tick] = self._play(tick, slot, absent, obstacle)
                if (oldest := self.counter.oldest) - 1 != self.counter.reported:
                    self._settle(oldest - 1)  # The radio sends no reports.
            self._reassign(played := plans.played[tick], tick, slot, absent)
        else:
            if not self._leap or self._leap[0] != tick:
                self._leap = tick, Played(self._improvise(self._fallback, slot, absent, None))
                self.diagnostics.fall_back(_far_ahead(slot, "it is on the fallback"))
            played = self._leap[1]
        played.handed_out = self._allowed(played.grants, tick, absent)
        return list(played.handed_out)

    def report(
        self, slot: int, outcomes: Iterable[Outcome], measurements: Iterable[Measurement] = ()
    ) -> None:
        counter, outbox = self.counter, self.outbox
        played = self.plans.played.get(tick := counter.tick(slot))
        planned = played.grants if played and played.plan else ()
        now = counter.reported or 0
        report, senders, fault = outbox.checked(outcomes, measurements, planned, now)
        report.message.epoch = tick
        if counter.confirms_held(tick):
            self._release_held()
        elif counter.held is not None:
            glitch = counter.slot(counter.held)
            outbox.held, counter.held, outbox.dropped = None, None, outbox.dropped + 1
            message = f"slot {slot} followed slot {glitch}, whose report is dropped as a glitch"
            self.diagnostics.record(InvalidArgumentError(message, "WILD_SLOT"))
        if counter.is_leap(tick):
            outbox.held, counter.held = report, tick
        else:
            self._note_use(tick, slot, has_outcomes=bool(senders))
            counter.report(tick)
            self._enter(report, senders)
        if fault:
            error = InvalidArgumentError(f"slot {slot}: {fault}", "INVALID_VALUE")
            self.diagnostics.record(error)
            if self.lock_step:
                raise error

    def close(self) -> None:
        self.is_closing = True
        self._release_held()

    def wanted(self) -> range:
        """In lock-step only the radio's asking starts a plan, so that no race decides its ticks."""
        if self.is_closing or (self.lock_step and not self._is_asking):
            return range(0)
        return self.plans.wanted(one_frame=self.lock_step)

    def _configure(self, access_point: AccessPoint) -> None:
        # A plan may be under way, and the scheduler takes reports of it for a while after.
        last = max(self.plans.fetched, default=0), self.counter.held or 0, self.plans.now or 0
        until = max(last) + self.pace.lead + MOST_FRAME + _LATE_REPORT_EPOCHS
        self.outbox.configure(access_point, self.counter.reported or 0, until)
        self._budgets.configure(access_point.users)
        self._find_available()

    def _find_available(self) -> None:
        self._available = without(self.outbox.access_point, self.unavailable)
        self._user_ids = {user.id for user in self._available.users}
        self._channel_ids = {channel.id for channel in self._available.channels}

    def _played_tick(self, slot: int) -> int:
        if self.counter.confirms_held(tick := self.counter.tick(slot)):
            self._release_held()
        return tick

    def _move_to(self, tick: int) -> None:
        self._is_asking = True
        if tick not in self.plans.played:
            self.plans.move_to(tick)

    def _play(
        self, tick: int, slot: int, absent: Absent, obstacle: SchedulerError | None
    ) -> Played:
        diagnostics = self.diagnostics
        if (plan := self.plans.fetched.get(tick)) is not None:
            diagnostics.follow_plan()
            return Played(plan.grants, plan)
        if self.plans.absent(tick).everyone:
            # The slot was inferred to be idle. If that no longer holds, these grants will show it.
            return Played(self._improvise(self._spares, slot, absent, None))
        grants = self._improvise(self._fallback, slot, absent, tick)
        if tick in self.plans.fetched:
            diagnostics.fall_back(_was_idle(slot))
        else:
            cause = diagnostics.failure or obstacle
            diagnostics.fall_back(cause or diagnostics.lateness(len(self.outbox), self.pace.lead))
            self.plans.miss(tick)
        return Played(grants)

    def _reassign(self, played: Played, tick: int, slot: int, absent: Absent) -> None:
        def improvise(taken: Absent) -> list[Assignment]:
            barred = Absent(absent.users | taken.users, absent.channels | taken.channels)
            return self._improvise(self._spares, slot, barred, tick)

        if played.plan:
            ids = played.plan.user_ids, self.outbox.users.present, self._channel_ids
            played.grants = reassigned(played.grants, *ids, improvise)

    def _improvise(
        self, rule: Fallback, slot: int, absent: Absent, tick: int | None
    ) -> list[Assignment]:
        """Without a `tick` the grants will hardly be used, and no budget is spent on them."""
        spent = frozenset(self._budgets.shares) if tick is None else self._budgets.spent(tick)
        pairs = rule(without(self._available, Absent(absent.users | spent, absent.channels)), slot)
        return [Assignment(user, channel, 0.0) for user, channel in pairs if user not in spent]

    def _allowed(self, grants: Sequence[Assignment], tick: int, absent: Absent) -> list[Assignment]:
        """Those that the configuration allows now. It may have changed since the plan was made."""
        users, channels = self._user_ids, self._channel_ids
        grants = [each for each in grants if each[0] in users and each[1] in channels]
        if absent:
            grants = [each for each in grants if not absent.bars(each[0], each[1])]
        if blocks := self.outbox.blocks:
            spectrum = Spectrum()
            grants = [each for each in grants if spectrum.take(blocks.get(each[1], ()))]
        if 0 < (limit := self._available.max_transmissions) < len(grants):
            grants = sorted(grants, key=lambda each: -each.index)[:limit]
        if self._budgets.shares:
            grants = [each for each in grants if self._budgets.grant(each[0], tick)]
        return grants

    def _note_use(self, tick: int, slot: int, *, has_outcomes: bool) -> None:
        """Tells the detector of idle slots about this tick, and those skipped on the way to it."""
        plans, detector, counter = self.plans, self.plans.detector, self.counter
        played = plans.played.get(tick)
        if has_outcomes and played and not played.plan and detector.calendar.absent(tick):
            self.diagnostics.fall_back(_was_idle(slot))
        skipped = tick if counter.trusted is None else max(counter.oldest, tick - WINDOW)
        while (skipped := counter.calendar.next_usable(skipped)) < tick:
            if skipped in plans or detector.calendar.absent(skipped):
                self._note(skipped, used=False)
            skipped += 1
        if has_outcomes:
            self._note(tick, used=True)
        elif played and (users := {each[0] for each in played.handed_out}):
            # If the same users leave their grants unused again, it is they and not the slot.
            if users != self._last_silent:
                self._note(tick, used=False)
            self._last_silent = users

    def _note(self, tick: int, *, used: bool) -> None:
        detector = self.plans.detector
        calendar, summary = detector.calendar, detector.summary
        detector.note(tick, used=used)
        if detector.calendar is not calendar:
            self.plans.reconsider()
        if detector.summary and detector.summary != summary:
            self.diagnostics.tell(detector.summary, "idle slots")

    def _release_held(self) -> None:
        if (report := self.outbox.held) is not None:
            self.outbox.held = None
            self._enter(report, {outcome.user_id for outcome in report.message.outcomes})

    def _enter(self, report: TickReport, senders: set[str]) -> None:
        tick, self._is_asking = report.message.epoch, False
        if not self.outbox.add(report):
            self.diagnostics.record(queue_is_full("later reports are dropped"))
        self._settle(tick, senders)
        if self.plans.now is None or self.plans.now <= tick:
            self.plans.move_to(tick + 1)

    def _settle(self, tick: int, senders: Iterable[str] = ()) -> None:
        """The ticks up to this one are over."""
        if self._budgets.shares:
            self._budgets.settle(tick, senders)
        self.plans.forget_before(tick + 1)


def _far_ahead(slot: int, consequence: str) -> InvalidArgumentError:
    return InvalidArgumentError(
        f"slot {slot} is far ahead of the slots before it, so {consequence}; "
        "plans resume once the radio goes on from there, or comes back",
        "WILD_SLOT",
    )


def _was_idle(slot: int) -> UnavailableError:
    return UnavailableError(f"slot {slot} was taken to be idle when it was planned", "WAS_IDLE")
