"""What an operator says about an access point. Values are checked when they are built.

config = Config.of("hall", [User("pump", [1, 2, 4])], [Channel("11", 3.0)])
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from aoisched.core import limits
from aoisched.core.arrays import Floats, Ints
from aoisched.core.errors import InvalidError, quoted
from aoisched.core.limits import MAX_COST, check_id, check_limit
from aoisched.core.network.blocks import check_blocks, layout_of, most_at_once
from aoisched.core.network.costs import CostTables


class AgeTarget(NamedTuple):
    """A deadline with the share of epochs that may miss it, a mean age, or both. 0 is none."""

    max_age_epochs: int = 0
    late_share: float = 0.0
    mean_age_epochs: float = 0.0


class User(NamedTuple):
    id: str
    holding_costs: Sequence[float] | Floats
    max_grant_share: float = 0.0
    target: AgeTarget | None = None


class Channel(NamedTuple):
    id: str
    transmission_cost: float = 0.0
    known_success_rate: float | None = None
    blocks: tuple[int, ...] = ()


class PolicyChoice(NamedTuple):
    """As the operator wrote it: empty and 0 stand for the defaults."""

    name: str = ""
    estimator: str = ""
    ucb_sigma: float = 0.0
    half_life_epochs: float = 0.0


class Config:
    """Users, channels and policy, laid out as arrays. It is never changed once built."""

    def __init__(
        self,
        id: str,
        user_ids: Sequence[str],
        tables: CostTables,
        channels: Sequence[Channel],
        policy: PolicyChoice,
        max_transmissions: int = 0,
        max_grant_shares: Floats | None = None,
        targets: Mapping[int, AgeTarget] | None = None,
        costless: Iterable[int] = (),
        epoch_seconds: float = 0.0,
    ) -> None:
        """`targets` are by position. The `costless` users gave no table, and have [0] for one."""
        self.id = id
        self.user_ids = tuple(user_ids)
        self.tables = tables
        self.channels = tuple(channels)
        self.policy = policy
        self.channel_ids = tuple(channel.id for channel in channels)
        self.user_index = {user_id: n for n, user_id in enumerate(self.user_ids)}
        self.channel_index = {channel_id: m for m, channel_id in enumerate(self.channel_ids)}
        self.shape = (len(channels), len(user_ids))
        self.max_transmissions = max_transmissions
        blocks = [channel.blocks for channel in channels]
        self.block_starts, self.block_indices, self.block_index = layout_of(
            self.channel_ids, blocks
        )
        self.block_count = len(self.block_index)
        self.has_blocks = self.block_count < len(self.block_indices)
        """Whether some two channels overlap."""
        at_once = most_at_once(blocks) if self.has_blocks else len(channels)
        self.capacity = min(max_transmissions or at_once, at_once, len(user_ids))
        """No epoch has more transmissions."""
        self.transmission_costs = np.array([c.transmission_cost for c in channels], dtype=float)
        known = {m: c.known_success_rate for m, c in enumerate(channels)}
        self.known = np.array([m for m, rate in known.items() if rate is not None], dtype=np.int64)
        self.given_rates = np.array([*known.values()], dtype=float)
        """The known rates, and NaN for the other channels."""
        self.no_charges = np.zeros(len(user_ids))
        self.max_grant_shares = self.no_charges if max_grant_shares is None else max_grant_shares
        self.epoch_seconds = epoch_seconds
        self.targets, self.costless = dict(targets or {}), tuple(costless)
        self.has_targets = bool(targets)
        self.max_ages: Ints = np.zeros(len(user_ids), dtype=np.int64)
        self.late_shares = self.mean_ages = self.no_charges
        self.age_ranges = tables.lengths
        """The ages that each user's costs or target tell apart. Far beyond them it is neglected."""
        if targets:
            self.late_shares, self.mean_ages = np.zeros((2, len(user_ids)))
            for n, target in targets.items():
                self.max_ages[n], self.late_shares[n], self.mean_ages[n] = target
            allowed = np.maximum(self.max_ages, (2 * self.mean_ages).astype(np.int64))
            self.age_ranges = np.maximum(tables.lengths, allowed)

    @classmethod
    def of(
        cls,
        id: str,
        users: Sequence[User],
        channels: Sequence[Channel],
        policy: PolicyChoice | None = None,
        max_transmissions: int = 0,
        epoch_seconds: float = 0.0,
    ) -> "Config":
        if max_transmissions < 0:
            raise InvalidError(
                f"max_transmissions is {max_transmissions}; it must be positive, or 0 for no limit"
            )
        _check_epoch_seconds(epoch_seconds)
        check_id("access_point.id", id)
        check_limit("users", len(users), limits.MAX_USERS)
        check_limit("channels", len(channels), limits.MAX_CHANNELS)
        _check_ids("users", [user.id for user in users])
        _check_ids("channels", [channel.id for channel in channels])
        for channel in channels:
            _check_channel(channel)
        blocks = {block for channel in channels for block in channel.blocks}
        check_limit("blocks of all channels", len(blocks), limits.MAX_BLOCKS)
        user_ids = [user.id for user in users]
        targets = {n: _checked_target(u.id, u.target) for n, u in enumerate(users) if u.target}
        costless, users = [n for n in targets if not len(users[n].holding_costs)], list(users)
        for n in costless:
            users[n] = users[n]._replace(holding_costs=[0.0])
        tables = _checked_tables(users)
        shares = np.array([_checked_share(user) for user in users], dtype=float)
        policy = policy or PolicyChoice()
        network = id, user_ids, tables, channels, policy, max_transmissions, shares
        return cls(*network, targets, costless, epoch_seconds)

    @property
    def users(self) -> list[User]:
        """As they were given."""
        shares, costless = self.max_grant_shares.tolist(), set(self.costless)
        return [
            User(id, () if n in costless else self.tables.table(n), shares[n], self.targets.get(n))
            for n, id in enumerate(self.user_ids)
        ]

    def same_network(self, other: "Config") -> bool:
        return (
            self.user_ids == other.user_ids
            and self.max_transmissions == other.max_transmissions
            and self.channels == other.channels
            and self.epoch_seconds == other.epoch_seconds
            and (self.targets, self.costless) == (other.targets, other.costless)
            and np.array_equal(self.max_grant_shares, other.max_grant_shares)
            and np.array_equal(self.tables.lengths, other.tables.lengths)
            and np.array_equal(self.tables.costs, other.tables.costs)
        )


@dataclass(frozen=True)
class Change:
    """Users and channels that join, change or leave, and perhaps a new policy."""

    users: Sequence[User] = ()
    channels: Sequence[Channel] = ()
    remove_user_ids: Sequence[str] = ()
    remove_channel_ids: Sequence[str] = ()
    policy: PolicyChoice | None = None
    request_id: str = ""
    max_transmissions: int | None = None
    epoch_seconds: float | None = None

    def applied_to(self, config: Config) -> Config:
        if self.request_id:
            check_id("request_id", self.request_id)
        return Config.of(
            config.id,
            _merged("user", config.users, self.users, self.remove_user_ids),
            _merged("channel", config.channels, self.channels, self.remove_channel_ids),
            config.policy if self.policy is None else self.policy,
            config.max_transmissions if self.max_transmissions is None else self.max_transmissions,
            config.epoch_seconds if self.epoch_seconds is None else self.epoch_seconds,
        )


_Member = TypeVar("_Member", User, Channel)


def _merged(
    kind: str, present: Iterable[_Member], given: Sequence[_Member], removed: Sequence[str]
) -> list[_Member]:
    _check_ids(f"{kind}s", [member.id for member in given])
    updates = {member.id: member for member in given}
    members = {member.id: member for member in present} | updates
    for member_id in removed:
        check_id(f"remove_{kind}_ids: an id", member_id)
        if member_id in updates:
            raise InvalidError(f"{quoted(member_id)} is both in {kind}s and in remove_{kind}_ids")
        members.pop(member_id, None)
    return list(members.values())


def _check_ids(field: str, ids: Sequence[str]) -> None:
    seen = set()
    for position, value in enumerate(ids):
        check_id(f"{field}[{position}].id", value)
        if value in seen:
            raise InvalidError(f"{field}[{position}].id: {quoted(value)} is listed twice")
        seen.add(value)


def _check_channel(channel: Channel) -> None:
    name, rate = f"channel {quoted(channel.id)}", channel.known_success_rate
    if not 0 <= channel.transmission_cost <= MAX_COST:
        raise InvalidError(
            f"{name}: transmission_cost is {channel.transmission_cost}; "
            f"it must be a number from 0 to {MAX_COST:g}"
        )
    if rate is not None and not 0 <= rate <= 1:
        raise InvalidError(f"{name}: known_success_rate is {rate}; it must be from 0 to 1")
    check_blocks(name, channel.blocks)


def _checked_share(user: User) -> float:
    if not 0 <= user.max_grant_share <= 1:
        raise InvalidError(
            f"user {quoted(user.id)}: max_grant_share is {user.max_grant_share}; "
            "it must be a share from 0 to 1, where 0 is no limit"
        )
    return user.max_grant_share


def _check_epoch_seconds(seconds: float) -> None:
    least, most = limits.EPOCH_SECONDS
    if seconds and not least <= seconds <= most:
        raise InvalidError(
            f"epoch_seconds is {seconds}; it must be from {least:g} to {most:g}, or 0 if unknown"
        )


def _checked_target(user_id: str, target: AgeTarget) -> AgeTarget:
    name, (max_age, late_share, mean_age) = f"user {quoted(user_id)}: target", target
    if not any(target):
        raise InvalidError(
            f"{name} is empty; it needs max_age_epochs with late_share, or mean_age_epochs"
        )
    for field, age in (("max_age_epochs", max_age), ("mean_age_epochs", mean_age)):
        if age and not 1 <= age <= limits.MAX_TARGET_EPOCHS:
            raise InvalidError(
                f"{name}.{field} is {age}; it must be from 1, the age of a fresh sample, "
                f"to {limits.MAX_TARGET_EPOCHS:,}, or 0 for none"
            )
    if late_share and not max_age:
        raise InvalidError(
            f"{name}.late_share is {late_share}, but there is no max_age_epochs to be late for"
        )
    if max_age and not limits.MIN_LATE_SHARE <= late_share < 1:
        raise InvalidError(
            f"{name}.late_share is {late_share}; with max_age_epochs it must be at least "
            f"{limits.MIN_LATE_SHARE:g}, since any link can lose packets, and less than 1"
        )
    return target


def _checked_tables(users: Sequence[User]) -> CostTables:
    total = 0
    for user in users:
        total += (length := len(user.holding_costs))
        if not 0 < length <= limits.MAX_TABLE_ENTRIES:
            name = f"user {quoted(user.id)}: holding_costs"
            check_limit(f"{name} entries", length, limits.MAX_TABLE_ENTRIES)
            raise InvalidError(f"{name} is empty")
    check_limit("holding_costs entries of all users", total, limits.MAX_TOTAL_ENTRIES)

    with np.errstate(all="ignore"):
        tables = CostTables.of([user.holding_costs for user in users])
        outside = ~((tables.costs >= 0) & (tables.costs <= MAX_COST))
        falling = np.roll(tables.rises() < 0, 1)
    for wrong, rule in (
        (outside, f"it must be a number from 0 to {MAX_COST:g}"),
        (falling, "it must not be less than the entry before it"),
    ):
        if wrong.any():
            entry = int(wrong.argmax())
            n = int(np.searchsorted(tables.ends, entry, side="right"))
            raise InvalidError(
                f"user {quoted(users[n].id)}: holding_costs[{entry - tables.starts[n]}] "
                f"is {tables.costs[entry]}; {rule}"
            )
    return tables
