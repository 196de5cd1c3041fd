"""The update that turns one configuration into another."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from aoisched.client._messages import listed
from aoisched.client._values import AccessPoint, Channel, Policy, User

_Member = TypeVar("_Member", User, Channel)


@dataclass(frozen=True)
class Change:
    """Its fields are the arguments of `update_access_point`."""

    users: Sequence[User] = ()
    channels: Sequence[Channel] = ()
    remove_user_ids: Sequence[str] = ()
    remove_channel_ids: Sequence[str] = ()
    policy: Policy | None = None
    max_transmissions: int | None = None
    epoch_seconds: float | None = None

    def __bool__(self) -> bool:
        return any(vars(self).values()) or 0 in (self.max_transmissions, self.epoch_seconds)

    @classmethod
    def of(
        cls,
        users: Iterable[User],
        channels: Iterable[Channel],
        remove_user_ids: Iterable[str],
        remove_channel_ids: Iterable[str],
        policy: Policy | None,
        max_transmissions: int | None,
        epoch_seconds: float | None,
    ) -> "Change":
        return cls(
            listed("users", users),
            listed("channels", channels),
            listed("remove_user_ids", remove_user_ids),
            listed("remove_channel_ids", remove_channel_ids),
            policy,
            max_transmissions,
            epoch_seconds,
        )

    @classmethod
    def between(cls, old: AccessPoint, new: AccessPoint) -> "Change":
        """Those who stay keep their places, whatever their order in `new`."""
        users, gone_users = _differences(old.users, new.users)
        channels, gone_channels = _differences(old.channels, new.channels)
        policy = None if new.policy == old.policy else new.policy
        limit = None if new.max_transmissions == old.max_transmissions else new.max_transmissions
        seconds = None if new.epoch_seconds == old.epoch_seconds else new.epoch_seconds
        return cls(users, channels, gone_users, gone_channels, policy, limit, seconds)

    def applied_to(self, old: AccessPoint) -> AccessPoint:
        limit, seconds = self.max_transmissions, self.epoch_seconds
        return replace(
            old,
            users=_merged(old.users, self.users, self.remove_user_ids),
            channels=_merged(old.channels, self.channels, self.remove_channel_ids),
            policy=self.policy or old.policy,
            max_transmissions=old.max_transmissions if limit is None else limit,
            epoch_seconds=old.epoch_seconds if seconds is None else seconds,
        )


def _differences(old: Sequence[_Member], new: Sequence[_Member]) -> tuple[list[_Member], list[str]]:
    before, after = {each.id: each for each in old}, {each.id for each in new}
    changed = [each for each in new if before.get(each.id) != each]
    return changed, [id for id in before if id not in after]


def _merged(old: Iterable[_Member], new: Iterable[_Member], gone: Iterable[str]) -> list[_Member]:
    members = {each.id: each for each in old} | {each.id: each for each in new}
    for id in gone:
        members.pop(id, None)
    return list(members.values())
