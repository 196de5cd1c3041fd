"""The configuration that the server should have, and the signs that another caller changed it."""

from collections.abc import Sequence

from aoisched.client._values import AccessPoint, Assignment
from aoisched.v1 import scheduler_pb2 as pb

# A member that has had no grant in so many plans and epochs may have been removed by another.
_PLANS_TO_DOUBT, _EPOCHS_TO_DOUBT = 16, 500
_MOST_REMEMBERED = 16_384


class ServerCopy:
    def __init__(self, access_point: AccessPoint) -> None:
        self.channel_order: list[str] = []
        """As of the server's latest status."""
        self.past_users, self.past_channels = set[str](), set[str]()
        """All that the server has had, up to a limit."""
        self._plans = self._epochs = 0
        self.adopt(access_point)

    def adopt(self, access_point: AccessPoint) -> None:
        self.access_point = access_point
        self.users = frozenset(user.id for user in access_point.users)
        self.channels = frozenset(channel.id for channel in access_point.channels)
        for past, ids in ((self.past_users, self.users), (self.past_channels, self.channels)):
            if len(past) > _MOST_REMEMBERED:
                past.clear()
            past |= ids
        self._restart_watch()

    def strangers(self, status: pb.AccessPointStatus) -> frozenset[str]:
        """The ids that only the server has, or only the driver."""
        users, channels = ({each.id for each in kind} for kind in (status.users, status.channels))
        return (self.users ^ users) | (self.channels ^ channels)

    def seems_changed(self, plans: Sequence[Sequence[Assignment]]) -> bool:
        """Whether these plans grant a stranger, or a member has gone long without a grant."""
        users = {grant[0] for plan in plans for grant in plan}
        channels = {grant[1] for plan in plans for grant in plan}
        self._unseen_users -= users
        self._unseen_channels -= channels
        self._plans += bool(plans)
        self._epochs += len(plans)
        is_suspect = not (users <= self.users and channels <= self.channels)
        if self._plans >= _PLANS_TO_DOUBT and self._epochs >= _EPOCHS_TO_DOUBT:
            is_suspect |= bool(self._unseen_users or self._unseen_channels)
            self._restart_watch()
        return is_suspect

    def _restart_watch(self) -> None:
        self._unseen_users, self._unseen_channels = set(self.users), set(self.channels)
        self._plans = self._epochs = 0
