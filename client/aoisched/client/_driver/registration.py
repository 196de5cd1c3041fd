"""Keeps the server's copy of an access point the same as the driver's."""

import contextlib
from collections.abc import Generator, Sequence
from typing import Any, TypeVar

from aoisched.client import _calls as calls
from aoisched.client import _errors as errors
from aoisched.client._changes import Change
from aoisched.client._driver.desk import Desk
from aoisched.client._values import AccessPoint, Assignment, Status

T = TypeVar("T")
Calls = Generator[calls.Call[Any], Any, T]

# A member that has had no grant in so many plans and epochs may have been removed by another.
_PLANS_TO_DOUBT, _EPOCHS_TO_DOUBT = 16, 500
_MOST_REMEMBERED = 16_384


class Registration:
    def __init__(self, desk: Desk, *, reset: bool) -> None:
        self._desk = desk
        self._must_reset = reset
        self._update_call: calls.Call[Any] | None = None
        """It keeps its request id from try to try, so a delayed one cannot undo a later update."""
        self.is_in_doubt = False
        """Whether plans suggest that the server has other members."""
        self.channel_order: list[str] = []
        """The server's, as of its latest status."""
        self._had_users, self._had_channels = set[str](), set[str]()
        self._adopt(desk.outbox.access_point)

    def _adopt(self, access_point: AccessPoint) -> None:
        self.access_point = access_point
        """As of the front of the queue."""
        self.user_ids = {user.id for user in access_point.users}
        self.channel_ids = {channel.id for channel in access_point.channels}
        for had, ids in ((self._had_users, self.user_ids), (self._had_channels, self.channel_ids)):
            if len(had) > _MOST_REMEMBERED:
                had.clear()
            had |= ids
        self._watch()

    def leave_out_strangers(self) -> bool:
        """Those who never joined go first, since the server may still take one who has left."""
        leave_out = self._desk.outbox.leave_out_strangers
        return leave_out(self._had_users, self._had_channels) or leave_out(
            self.user_ids, self.channel_ids
        )

    def _watch(self) -> None:
        self._unseen_users, self._unseen_channels = set(self.user_ids), set(self.channel_ids)
        self._plans = self._epochs = 0

    def register(self) -> Calls[Status]:
        id = self.access_point.id
        if self._must_reset:
            with contextlib.suppress(errors.NotFoundError):
                yield calls.delete_access_point(id)
            self._must_reset = False
        while True:
            try:
                try:
                    yield calls.create_access_point(self.access_point)
                except errors.AlreadyExistsError:
                    yield from self._restore()
                return (yield from self._status_after(calls.get_status(id)))
            except errors.SchedulerError as error:
                # An update may mend it, and must not wait behind what it mends.
                if not (_is_final(error) and self._skip_to_next_update()):
                    raise

    def update(self, change: Change) -> Calls[None]:
        """Sends the change at the front of the queue. One that is refused is dropped."""
        desk, refusal = self._desk, None
        if self._update_call is None:
            self._update_call = calls.update_access_point(self.access_point.id, change)
        try:
            yield from self._status_after(self._update_call)
            self._adopt(change.applied_to(self.access_point))
        except errors.SchedulerError as error:
            if not _is_final(error):
                raise
            refusal = error
        self._update_call = None
        with desk.lock:
            desk.outbox.queue.popleft()
            if refusal:
                wanted = self.access_point
                for fact in desk.outbox.queue:
                    wanted = fact.applied_to(wanted) if isinstance(fact, Change) else wanted
                desk.configure(wanted)
                desk.outbox.dropped += 1
                refusal.args = (f"an update was refused, and is undone: {refusal}",)
                desk.troubles.mishap(refusal, is_refusal=True)

    def notice(self, plans: Sequence[Sequence[Assignment]]) -> None:
        """Grants for a stranger raise a doubt, and so does a member that gets none for long."""
        users = {grant[0] for plan in plans for grant in plan}
        channels = {grant[1] for plan in plans for grant in plan}
        self._unseen_users -= users
        self._unseen_channels -= channels
        self._plans, self._epochs = self._plans + bool(plans), self._epochs + len(plans)
        if not (users <= self.user_ids and channels <= self.channel_ids):
            self.is_in_doubt = True
        elif self._plans >= _PLANS_TO_DOUBT and self._epochs >= _EPOCHS_TO_DOUBT:
            self.is_in_doubt = bool(self._unseen_users or self._unseen_channels)
            self._watch()

    def restore_members(self) -> Calls[bool]:
        """True if the server had other users or channels. It then has the driver's own again."""
        status = yield from self._status_after(calls.get_status(self.access_point.id))
        users, channels = ({each.id for each in kind} for kind in (status.users, status.channels))
        if strange := (users ^ self.user_ids) | (channels ^ self.channel_ids):
            yield from self._restore()
            error = errors.AlreadyExistsError(
                f"another caller or a second driver added or removed {min(strange)!r} on the "
                "server; the driver has restored its own configuration",
                "RESTORED",
            )
            with self._desk.lock:
                self._desk.troubles.mishap(error)
        self.is_in_doubt = False
        return bool(strange)

    def _restore(self) -> Calls[None]:
        found = yield calls.get_access_point(self.access_point.id)
        if change := Change.between(found, self.access_point):
            yield from self._status_after(calls.update_access_point(self.access_point.id, change))

    def _status_after(self, call: calls.Call[Status]) -> Calls[Status]:
        status: Status = yield call
        self.channel_order = [channel.id for channel in status.channels]
        return status

    def _skip_to_next_update(self) -> bool:
        with self._desk.lock:
            queue = self._desk.outbox.queue
            for position, fact in enumerate(queue):
                if isinstance(fact, Change):
                    del queue[position]
                    self._adopt(fact.applied_to(self.access_point))
                    self._update_call = None
                    return True
        return False


def is_for_want_of_memory(error: errors.SchedulerError) -> bool:
    """Unlike a full disk or a crowd, that will not pass. gRPC gives no reason for a large call."""
    return isinstance(error, errors.ResourceExhaustedError) and (
        error.reason in ("CAPACITY_EXCEEDED", "OUT_OF_MEMORY") or "larger than max" in str(error)
    )


def _is_final(error: errors.SchedulerError) -> bool:
    return isinstance(error, errors.InvalidArgumentError) or is_for_want_of_memory(error)
