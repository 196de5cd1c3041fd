"""What an access point does without a scheduler."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence, Set
from itertools import islice
from typing import TypeVar

from aoisched.client._blocks import splits
from aoisched.client._driver.absences import Absence, Absent, Calendar
from aoisched.client._driver.budgets import Bucket, limited
from aoisched.client._values import AccessPoint, Assignment, Channel, User

Fallback = Callable[[AccessPoint, int], Iterable[tuple[str, str]]]
"""From the users and channels that are available, and the slot, to pairs of their ids."""

_MOST_REMEMBERED = 16_384
_Grant = TypeVar("_Grant", Assignment, tuple[str, str])


def reassigned(
    grants: Sequence[_Grant],
    planned_for: Set[str],
    members: Set[str],
    channel_ids: Set[str],
    improvise: Callable[[Absent], Iterable[_Grant]],
) -> Sequence[_Grant]:
    """Gives the planned grants of users who have left to others, newcomers first.

    `planned_for` has the users of the plan. `improvise` grants all but what it is told is absent.
    """
    if not (vacant := {each[1] for each in grants if each[0] not in members}):
        return grants
    kept = [each for each in grants if each[0] in members]
    for passed_over in (planned_for, set[str]()):
        if vacant := vacant - {each[1] for each in kept}:
            users = frozenset(passed_over | {each[0] for each in kept})
            kept += improvise(Absent(users, frozenset(channel_ids - vacant)))
    return kept


class RoundRobin:
    """Call it once an epoch for pairs of a user's id and a channel's.

    The users take turns, and move over the channels so that none keeps a bad one. One that is
    absent, or has used up its `max_grant_share`, keeps its place in the line. Without a `slot`,
    the calls count as slots 0, 1, 2, …

    Where channels overlap, each epoch draws one of the splits into channels of equal width, so that
    a user whose packets need a wide channel gets one too.
    """

    def __init__(self, absences: Iterable[Absence] = ()) -> None:
        self._calendar = Calendar(absences)
        self._turns = self._tick = 0
        self._slot = -1
        self._users: Sequence[User] = ()
        self._present: set[str] = set()
        self._line: OrderedDict[str, None] = OrderedDict()
        self._buckets: dict[str, Bucket] = {}
        self._channels: list[Channel] = []
        self._splits: list[list[Channel]] = [[]]
        self._random = 0

    def __call__(self, access_point: AccessPoint, slot: int | None = None) -> list[tuple[str, str]]:
        slot = self._slot + 1 if slot is None else slot
        # A counter that wraps, or stands still, has gone on by one slot at least.
        self._tick, self._slot = self._tick + max(slot - self._slot, 1), slot
        if (absent := self._calendar.absent(slot)).everyone:
            return []
        if access_point.users is not self._users:
            self._admit(access_point.users)
        usable = [each for each in access_point.channels if each.id not in absent.channels]
        if usable != self._channels:
            self._channels, self._splits = usable, splits(usable)
        if overlap := len(self._splits) > 1:
            usable = self._splits[self._draw() % len(self._splits)]
        channels = [each.id for each in usable]
        present, buckets, tick = self._present, self._buckets, self._tick
        waiting = (
            id
            for id in self._line
            if id in present
            and id not in absent.users
            and (id not in buckets or buckets[id].allows(tick))
        )
        limit = access_point.max_transmissions
        users = list(islice(waiting, limit if 0 < limit < len(channels) else len(channels)))
        if not users:
            return []
        for id in users:
            self._line.move_to_end(id)
            if id in buckets:
                buckets[id].spend(tick)
        first, self._turns = self._turns, self._turns + len(users)
        # Without this shift, the pairs would repeat after lcm(N, M) turns with some left out.
        first += self._draw() if overlap else first // math.lcm(len(present), len(channels))
        return [(id, channels[turn % len(channels)]) for turn, id in enumerate(users, first)]

    def _draw(self) -> int:
        """Any fixed cycle of splits would fall into step with some numbers of users.

        This is Knuth's MMIX generator, so that the C++ driver draws the same.
        """
        self._random = (self._random * 6364136223846793005 + 1442695040888963407) % 2**64
        return self._random >> 33

    def _admit(self, users: Sequence[User]) -> None:
        """Newcomers join the end of the line. Those who are missing may only be asleep."""
        self._users, self._present = users, {user.id for user in users}
        if len(self._line) > _MOST_REMEMBERED:
            for id in self._line.keys() - self._present:
                del self._line[id]
                self._buckets.pop(id, None)
        shares = limited(users)
        for user in users:
            self._line.setdefault(user.id)
            if share := shares.get(user.id):
                self._buckets.setdefault(user.id, Bucket(share, self._tick)).share = share
            else:
                self._buckets.pop(user.id, None)
