"""Reports and updates that wait to be sent, and the configuration that they lead to.

A report is checked here, while its caller can still be told. One bad outcome spoils no other.
"""

import reprlib
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import Any

from aoisched.client import _messages as messages
from aoisched.client._changes import Change
from aoisched.client._errors import ResourceExhaustedError, wrong
from aoisched.client._values import AccessPoint, Channel, Outcome, User, copied_outcomes
from aoisched.v1 import scheduler_pb2 as pb

MOST_QUEUED = 100_000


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

    def has_just_left(self, id: str, now: int) -> bool:
        return self._gone.get(id, now - 1) >= now


class Outbox:
    def __init__(self, access_point: AccessPoint) -> None:
        messages.access_point(access_point)
        self.queue: deque[pb.Report | Change] = deque()
        """A report's epoch is its tick. Only the errands take from it."""
        self.held: pb.Report | None = None
        """That of a leap which is not believed yet."""
        self.dropped = 0
        self.users, self.channels = Ids(), Ids()
        self.configure(access_point, 0, 0)

    def __len__(self) -> int:
        return len(self.queue) + (self.held is not None)

    def configure(self, access_point: AccessPoint, now: int, until: int) -> None:
        """Those who leave may be on the air `until` then."""
        self.access_point = access_point
        self.users.follow(access_point.users, now, until)
        self.channels.follow(access_point.channels, now, until)

    def change_to(self, access_point: AccessPoint) -> AccessPoint | None:
        """Queues the difference, if there is one, and returns what that leads to."""
        if access_point == self.access_point:
            return None
        messages.access_point(access_point)
        if access_point.id != self.access_point.id:
            raise wrong("access_point.id", access_point.id, repr(self.access_point.id))
        if not (change := Change.between(self.access_point, access_point)):
            return None
        if len(self.queue) >= MOST_QUEUED:
            raise queue_is_full("the update is refused")
        self.queue.append(change)
        return change.applied_to(self.access_point)

    def checked(self, outcomes: Iterable[Outcome], now: int) -> tuple[pb.Report, set[str], str]:
        """A report of what can be kept, the users in it, and the first fault, if there is one."""
        given, report = copied_outcomes(outcomes), pb.Report()
        is_sound = messages.add_outcomes(report.outcomes, given)
        users, channels = {each[0] for each in given}, {each[1] for each in given}
        if (
            is_sound
            and len(users) == len(channels) == len(given)
            and users <= self.users.present
            and channels <= self.channels.present
        ):
            return report, users, ""
        kept, users, channels, faults = pb.Report(), set(), set(), []
        for position, outcome in enumerate(report.outcomes):
            if fault := self._fault(outcome, users, channels, now):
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
        self.dropped += len(kept.outcomes) < len(given)
        return kept, users, faults[0] if faults else ""

    def _fault(self, outcome: pb.Outcome, users: set[str], channels: set[str], now: int) -> str:
        for kind, id, known, seen in (
            ("user", outcome.user_id, self.users, users),
            ("channel", outcome.channel_id, self.channels, channels),
        ):
            if id in seen:
                return f"{kind}_id {reprlib.repr(id)} appears twice"
            if id not in known.present and not known.has_just_left(id, now):
                return f"{kind}_id {reprlib.repr(id)} is not a {kind} of the access point"
        return "" if outcome.result else "delivered is neither True nor False"

    def leave_out_strangers(self, user_ids: set[str], channel_ids: set[str]) -> bool:
        """Those in the first report, from all up to the next update. False if it has none."""
        reports: list[Any] = [*takewhile(lambda fact: isinstance(fact, pb.Report), self.queue)]
        users = {each.user_id for each in reports[0].outcomes} - user_ids
        channels = {each.channel_id for each in reports[0].outcomes} - channel_ids
        for outcomes in (report.outcomes for report in reports if users or channels):
            count = len(outcomes)
            for n in reversed(range(count)):
                if outcomes[n].user_id in users or outcomes[n].channel_id in channels:
                    del outcomes[n]
            self.dropped += len(outcomes) < count
        return bool(users or channels)

    def add(self, report: pb.Report) -> bool:
        """False if it is dropped, for want of room."""
        if has_room := len(self.queue) < MOST_QUEUED:
            self.queue.append(report)
        else:
            self.dropped += 1
        return has_room


def queue_is_full(consequence: str) -> ResourceExhaustedError:
    message = f"{MOST_QUEUED:,} reports and updates wait for the scheduler, so {consequence}"
    return ResourceExhaustedError(message, "QUEUE_FULL")
