"""Turns the ids in a call into positions, and remembers those that left a short while ago."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

from aoisched.core import limits
from aoisched.core.errors import InvalidError, quoted
from aoisched.core.learner import Evidence
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import Config


class Resolved(NamedTuple):
    evidence: Evidence
    """The transmissions on channels that are still there."""
    refreshed_users: list[int]
    transmission_cost: float


class Unavailable(NamedTuple):
    """By position."""

    channels: Sequence[int] = ()
    users: Sequence[int] = ()


class Roster:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._transmission_costs = {c.id: c.transmission_cost for c in config.channels}
        # When each left, in epochs since the first; a channel also with its transmission cost.
        self._gone_users: dict[str, int] = {}
        self._gone_channels: dict[str, tuple[int, float]] = {}

    def resolve(self, report: Report, now: int) -> Resolved:
        """Checks that the report is a matching. `now` is the number of closed epochs."""
        user_ids = [outcome[0] for outcome in report.outcomes]
        channel_ids = [outcome[1] for outcome in report.outcomes]
        _check_distinct("user_id", user_ids)
        _check_distinct("channel_id", channel_ids)
        delivered = [outcome[2] for outcome in report.outcomes]
        users = self._users("outcomes: user_id", user_ids, now)
        channels = self._channels("outcomes: channel_id", channel_ids, now)
        refreshed = [user for user in compress(users, delivered) if user >= 0]
        costs = self._transmission_costs
        if -1 in channels:
            costs = {id: cost for id, (_, cost) in self._gone_channels.items()} | costs
            present = [channel >= 0 for channel in channels]
            channels, users = [*compress(channels, present)], [*compress(users, present)]
            delivered = [*compress(delivered, present)]
        evidence = Evidence(report.epoch, channels, users, delivered)
        return Resolved(evidence, refreshed, math.fsum([costs[id] for id in channel_ids]))

    def unavailable(self, question: Question, now: int) -> Unavailable:
        if not question.unavailable_channel_ids and not question.unavailable_user_ids:
            return Unavailable()
        channels = self._channels("unavailable_channel_ids:", question.unavailable_channel_ids, now)
        users = self._users("unavailable_user_ids:", question.unavailable_user_ids, now)
        return Unavailable(sorted(set(channels) - {-1}), sorted(set(users) - {-1}))

    def _users(self, field: str, ids: Sequence[str], now: int) -> list[int]:
        index = self._config.user_index
        try:
            return [index[id] for id in ids]
        except KeyError:
            return self._allowing_gone(field, "user", ids, index, self._gone_users, now)

    def _channels(self, field: str, ids: Sequence[str], now: int) -> list[int]:
        index = self._config.channel_index
        try:
            return [index[id] for id in ids]
        except KeyError:
            gone = {id: left for id, (left, _) in self._gone_channels.items()}
            return self._allowing_gone(field, "channel", ids, index, gone, now)

    def _allowing_gone(
        self,
        field: str,
        kind: str,
        ids: Sequence[str],
        index: Mapping[str, int],
        gone: Mapping[str, int],
        now: int,
    ) -> list[int]:
        for id in ids:
            if id not in index and not (id in gone and _is_recent(gone[id], now)):
                raise InvalidError(
                    f"{field} {quoted(id)} is not a {kind} of "
                    f"access point {quoted(self._config.id)}"
                ) from None
        return [index.get(id, -1) for id in ids]

    def followed_by(self, config: Config, now: int) -> "Roster":
        """The roster after a change of configuration."""
        users = self._gone_users | dict.fromkeys(self._config.user_ids, now)
        channels = self._gone_channels | {
            id: (now, cost) for id, cost in self._transmission_costs.items()
        }
        gone_users = [
            (id, left)
            for id, left in users.items()
            if id not in config.user_index and _is_recent(left, now)
        ]
        gone_channels = [
            (id, gone)
            for id, gone in channels.items()
            if id not in config.channel_index and _is_recent(gone[0], now)
        ]
        roster = Roster(config)
        # Bounded, because any number of updates can fall within one epoch.
        roster._gone_users = dict(gone_users[-limits.MAX_USERS :])
        roster._gone_channels = dict(gone_channels[-limits.MAX_CHANNELS :])
        return roster

    def __len__(self) -> int:
        """How many ids it holds."""
        return sum(self._config.shape) + len(self._gone_users) + len(self._gone_channels)

    def state(self) -> dict[str, Any]:
        return {"gone_users": self._gone_users, "gone_channels": self._gone_channels}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._gone_users = dict(state["gone_users"])
        self._gone_channels = {
            id: (gone[0], gone[1]) for id, gone in state["gone_channels"].items()
        }


def _is_recent(left: int, now: int) -> bool:
    return now - left <= limits.LATE_REPORT_EPOCHS


def _check_distinct(field: str, ids: list[str]) -> None:
    if len(set(ids)) < len(ids):
        twice = next(id for position, id in enumerate(ids) if id in ids[:position])
        raise InvalidError(
            f"outcomes: {field} {quoted(twice)} appears twice; a report must be a matching"
        )
