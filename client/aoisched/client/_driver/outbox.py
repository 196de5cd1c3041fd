"""Reports and updates that wait to be sent, and the configuration that they lead to.

A report is checked here, while its caller can still be told. One bad outcome spoils no other.
"""

import reprlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence, Set
from typing import NamedTuple

from aoisched.client import _messages as messages
from aoisched.client._blocks import Spectrum
from aoisched.client._changes import Change
from aoisched.client._driver.measurements import add_sound
from aoisched.client._errors import ResourceExhaustedError, wrong
from aoisched.client._values import (
    AccessPoint,
    Assignment,
    Channel,
    Measurement,
    Outcome,
    User,
    copied_outcomes,
)
from aoisched.v1 import scheduler_pb2 as pb

MOST_QUEUED = 100_000


class TickReport(NamedTuple):
    message: pb.Report
    """Its epoch is its tick."""
    channel_order: Sequence[str]
    """That of the values in its measurements."""


class Ids:
    """Of the users, or of the channels."""

    def __init__(self) -> None:
        self.present: set[str] = set()
        self._gone: dict[str, int] = {}
        """For each that has left, the last tick after which a report may still name it."""

    def follow(self, members: Sequence[User] | Sequence[Channel], now: int, until: int) -> None:
        present = {each.id for each in members}
        recent = {id: last for id, last in self._gone.items() if last >= now}
        self.present, self._gone = present, recent | dict.fromkeys(self.present - present, until)

    def may_report(self, id: str, now: int) -> bool:
        """Whether it is present, or has just left."""
        return id in self.present or self._gone.get(id, now - 1) >= now


class Outbox:
    def __init__(self, access_point: AccessPoint) -> None:
        messages.access_point(access_point)
        self.queue: deque[TickReport | Change] = deque()
        """Only this class changes it."""
        self.held: TickReport | None = None
        """That of a leap which is not believed yet."""
        self.dropped = 0
        self.users, self.channels = Ids(), Ids()
        self.configure(access_point, 0, 0)
        self._channel_order = [each.id for each in access_point.channels]
        """As the caller last listed them."""

    def __len__(self) -> int:
        return len(self.queue) + (self.held is not None)

    def configure(self, access_point: AccessPoint, now: int, until: int) -> None:
        """Those who leave may be on the air `until` then."""
        self.access_point = access_point
        self.users.follow(access_point.users, now, until)
        self.channels.follow(access_point.channels, now, until)
        self.blocks = {each.id: each.blocks for each in access_point.channels if each.blocks}

    def change_to(self, access_point: AccessPoint) -> AccessPoint | None:
        """Queues the difference, if there is one, and returns what that leads to."""
        change = self._queued_change(access_point) if access_point != self.access_point else None
        self._channel_order = [each.id for each in access_point.channels]
        return change.applied_to(self.access_point) if change else None

    def _queued_change(self, access_point: AccessPoint) -> Change | None:
        messages.access_point(access_point)
        if access_point.id != self.access_point.id:
            raise wrong("access_point.id", access_point.id, repr(self.access_point.id))
        if not (change := Change.between(self.access_point, access_point)):
            return None
        if len(self.queue) >= MOST_QUEUED:
            raise queue_is_full("the update is refused")
        self.queue.append(change)
        return change

    def checked(
        self,
        outcomes: Iterable[Outcome],
        measurements: Iterable[Measurement],
        planned: Sequence[Assignment],
        now: int,
    ) -> tuple[TickReport, set[str], str]:
        """A report of what can be kept, the senders in it, and the first fault, if there is one."""
        given = copied_outcomes(outcomes)
        report, senders, fault = self._sound_outcomes(given, planned, now)
        bad_measurement = ""
        if not (type(measurements) is tuple and not measurements):
            bad_measurement = add_sound(
                report,
                measurements,
                len(self._channel_order),
                lambda id: self.users.may_report(id, now),
            )
        self.dropped += bool(bad_measurement) or len(report.outcomes) < len(given)
        return TickReport(report, self._channel_order), senders, fault or bad_measurement

    def _sound_outcomes(
        self, given: list[Outcome], planned: Sequence[Assignment], now: int
    ) -> tuple[pb.Report, set[str], str]:
        report = pb.Report()
        is_sound = messages.add_outcomes(report.outcomes, given)
        users, channels = {each[0] for each in given}, {each[1] for each in given}
        # A plan may have been played before an update changed the blocks of its channels.
        blocks = self.blocks if self.blocks and channels - {each[1] for each in planned} else {}
        if (
            is_sound
            and not blocks
            and len(users) == len(channels) == len(given)
            and users <= self.users.present
            and channels <= self.channels.present
        ):
            return report, users, ""
        kept, users, channels, faults = pb.Report(), set(), set(), []
        spectrum = Spectrum()
        for position, outcome in enumerate(report.outcomes):
            fault, id = self._fault(outcome, users, channels, now), outcome.channel_id
            if not (fault or spectrum.take(blocks.get(id, ()))):
                fault = f"channel_id {reprlib.repr(id)} shares a block with an earlier outcome's"
            if fault:
                faults.append(f"outcomes[{position}].{fault}, so that outcome is left out")
                continue
            age, is_delivered = outcome.sample_age_epochs, outcome.result == pb.RESULT_DELIVERED
            if age < 0 or (age and not is_delivered):
                rule = "it must not be negative" if age < 0 else "only a delivery has one"
                faults.append(
                    f"outcomes[{position}].sample_age_epochs of user "
                    f"{reprlib.repr(outcome.user_id)} is {age}; {rule}, so it is taken as 0"
                )
                outcome.sample_age_epochs = 0
            kept.outcomes.append(outcome)
            users.add(outcome.user_id)
            channels.add(outcome.channel_id)
        return kept, users, faults[0] if faults else ""

    def _fault(self, outcome: pb.Outcome, users: set[str], channels: set[str], now: int) -> str:
        for kind, id, known, seen in (
            ("user", outcome.user_id, self.users, users),
            ("channel", outcome.channel_id, self.channels, channels),
        ):
            if id in seen:
                return f"{kind}_id {reprlib.repr(id)} appears twice"
            if not known.may_report(id, now):
                return f"{kind}_id {reprlib.repr(id)} is not a {kind} of the access point"
        return "" if outcome.result else "delivered is neither True nor False"

    @property
    def leading_update(self) -> Change | None:
        return self.queue[0] if self.queue and isinstance(self.queue[0], Change) else None

    def take_next_update(self) -> Change | None:
        for position, fact in enumerate(self.queue):
            if isinstance(fact, Change):
                del self.queue[position]
                return fact
        return None

    def after_updates(self, access_point: AccessPoint) -> AccessPoint:
        for fact in self.queue:
            if isinstance(fact, Change):
                access_point = fact.applied_to(access_point)
        return access_point

    def confirm(self, count: int) -> None:
        for _ in range(count):
            self.queue.popleft()

    def drop_first(self) -> None:
        self.queue.popleft()
        self.dropped += 1

    def leading_reports(self) -> Iterator[TickReport]:
        """Those before the first update."""
        for fact in self.queue:
            if isinstance(fact, Change):
                return
            yield fact

    def leave_out_strangers(self, user_ids: Set[str], channel_ids: Set[str]) -> bool:
        """Those in the first report, from all up to the next update. False if it has none."""
        reports = [each.message for each in self.leading_reports()]
        users = {each.user_id for each in reports[0].outcomes} - user_ids
        channels = {each.channel_id for each in reports[0].outcomes} - channel_ids
        for outcomes in (report.outcomes for report in reports if users or channels):
            count = len(outcomes)
            for n in reversed(range(count)):
                if outcomes[n].user_id in users or outcomes[n].channel_id in channels:
                    del outcomes[n]
            self.dropped += len(outcomes) < count
        return bool(users or channels)

    def add(self, report: TickReport) -> bool:
        """False if it is dropped, for want of room."""
        if has_room := len(self.queue) < MOST_QUEUED:
            self.queue.append(report)
        else:
            self.dropped += 1
        return has_room


def queue_is_full(consequence: str) -> ResourceExhaustedError:
    message = f"{MOST_QUEUED:,} reports and updates wait for the scheduler, so {consequence}"
    return ResourceExhaustedError(message, "QUEUE_FULL")
