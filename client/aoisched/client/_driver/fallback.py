"""What an access point does without a scheduler."""

import math

from aoisched.client._values import AccessPoint


class RoundRobin:
    """Call it once an epoch for pairs of a user's id and a channel's.

    The users take turns, and move over the channels so that none keeps a bad one.
    """

    def __init__(self) -> None:
        self._turns = 0

    def __call__(self, access_point: AccessPoint, slot: int = 0) -> list[tuple[str, str]]:
        users, channels = access_point.users, access_point.channels
        count = min(access_point.max_transmissions or len(channels), len(channels), len(users))
        if not count:
            return []
        first, self._turns = self._turns, self._turns + count
        # Without this shift, the pairs would repeat after lcm(N, M) turns with some left out.
        shift = first // math.lcm(len(users), len(channels))
        return [
            (users[turn % len(users)].id, channels[(turn + shift) % len(channels)].id)
            for turn in range(first, self._turns)
        ]
