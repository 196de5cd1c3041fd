"""Turns the ids in a call into positions, and remembers those that left a short while ago."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

from aoisched.core import limits
from aoisched.core.errors import InvalidError, quoted
from aoisched.core.learner import Evidence
from aoisched.core.messages import EMPTY, Decision, Question, Report
from aoisched.core.network.config import Config


class Resolved(NamedTuple):
    evidence: Evidence
    """The transmissions on channels that are still there."""
    deliveries: list[tuple[int, int]]
    """Each a user, and the age of its sample."""
    transmission_cost: float


class Unavailable(NamedTuple):
    """By position."""

    channels: Sequence[int] = ()
    users: Sequence[int] = ()


_NOTHING = Unavailable()


class _Departure(NamedTuple):
    left: int
    """When, as a count of closed epochs."""
    until: int
    """Before this epoch the id means the one that left, even if another has taken it since."""
    transmission_cost: float


class _Members:
    """The users, or the channels."""

    def __init__(self, kind: str, owner: str, index: Mapping[str, int]) -> None:
        self._whose = f"a {kind} of access point {quoted(owner)}"
        self._index = index
        self.departures: dict[str, _Departure] = {}

    def positions(self, field: str, ids: Sequence[str], now: int) -> list[int]:
        """−1 for one that has left."""
        index = self._index
        try:
            return [index[id] for id in ids]
        except KeyError:
            for id in ids:
                if id not in index and not _is_recent(self.departures.get(id), now):
                    raise InvalidError(f"{field} {quoted(id)} is not {self._whose}") from None
            return [index.get(id, -1) for id in ids]

    def as_of(self, epoch: int, ids: Sequence[str], positions: list[int]) -> list[int]:
        """The positions, with −1 also where the id was someone else's in that epoch."""
        if not (gone := self.departures):
            return positions
        pairs = zip(ids, positions, strict=True)
        return [-1 if id in gone and epoch < gone[id].until else at for id, at in pairs]

    def follow(
        self, old: "_Members", costs: Mapping[str, float], now: int, leaving: _Departure, most: int
    ) -> None:
        departures = {id: gone for id, gone in old.departures.items() if _is_recent(gone, now)}
        for id in old._index:
            if id not in self._index:
                departures[id] = leaving._replace(transmission_cost=costs.get(id, 0.0))
        # Bounded, because any number of updates can fall within one epoch.
        self.departures = dict([*departures.items()][-most:])


class Roster:
    """In its methods, `now` is the number of closed epochs."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._transmission_costs = {c.id: c.transmission_cost for c in config.channels}
        self.link_count = config.shape[0] * config.shape[1]
        self._users = _Members("user", config.id, config.user_index)
        self._channels = _Members("channel", config.id, config.channel_index)

    def resolve(
        self, report: Report, now: int, first_open: int, answer: Decision | None
    ) -> Resolved:
        """Checks that the report is a matching. `answer` is what was decided for its epoch."""
        epoch = report.epoch
        user_ids, channel_ids, heard = [*zip(*report.outcomes, strict=True)] or ((), (), ())
        _check_distinct("user_id", user_ids)
        _check_distinct("channel_id", channel_ids)
        present = self._users.positions("outcomes: user_id", user_ids, now)
        channels = self._channels.positions("outcomes: channel_id", channel_ids, now)
        costs = self._transmission_costs
        if -1 in channels:
            gone = self._channels.departures
            costs = {id: departure.transmission_cost for id, departure in gone.items()} | costs
        cost = math.fsum([costs[id] for id in channel_ids])

        users = self._users.as_of(epoch, user_ids, present)
        # In the books, an update holds from the first epoch that was not closed.
        booked = users if epoch < first_open else present
        if not report.samples:
            sample_ages, refreshed = None, [(n, 0) for n in compress(booked, heard) if n >= 0]
        else:
            stale = dict(report.samples)
            sample_ages = [stale.get(id, 0) for id in user_ids]
            brought = compress(zip(booked, sample_ages, strict=True), heard)
            refreshed = [(n, age) for n, age in brought if n >= 0 and age != EMPTY]
        silent = answer and self._silent_users(answer, user_ids, channel_ids)
        channels = self._channels.as_of(epoch, channel_ids, channels)
        evidence = Evidence(epoch, channels, users, heard, silent, sample_ages)
        if -1 in channels:
            evidence = evidence.only([channel >= 0 for channel in channels])
        return Resolved(evidence, refreshed, cost)

    def _silent_users(
        self, answer: Decision, user_ids: Sequence[str], channel_ids: Sequence[str]
    ) -> list[int] | None:
        """Those that left a grant unused. None if the access point went its own way."""
        grants = {grant[0]: grant[1] for grant in answer.assignments}
        for user_id, channel_id in zip(user_ids, channel_ids, strict=True):
            if grants.pop(user_id, None) != channel_id:
                return None
        if not grants:
            return []
        config = self.config
        ids = [id for id, channel_id in grants.items() if channel_id in config.channel_index]
        users = self._users.as_of(answer.epoch, ids, [config.user_index.get(id, -1) for id in ids])
        return [user for user in users if user >= 0]

    def unavailable(self, question: Question, epochs: range, now: int) -> list[Unavailable]:
        """For each of the epochs."""
        users, channels = question.unavailable_user_ids, question.unavailable_channel_ids
        always = self._with(_NOTHING, "", users, channels, now) if users or channels else _NOTHING
        each = [always] * len(epochs)
        for position, (epoch, users, channels) in enumerate(question.restrictions):
            place = f"restrictions[{position}]."
            if epoch not in epochs:
                raise InvalidError(f"{place}epoch is {epoch}, which is not an epoch of this plan")
            at = epoch - epochs.start
            each[at] = self._with(each[at], place, users, channels, now)
        return each

    def _with(
        self,
        given: Unavailable,
        place: str,
        users: Sequence[str],
        channels: Sequence[str],
        now: int,
    ) -> Unavailable:
        more_channels = self._channels.positions(f"{place}unavailable_channel_ids:", channels, now)
        more_users = self._users.positions(f"{place}unavailable_user_ids:", users, now)
        return Unavailable(
            sorted({*given.channels, *more_channels} - {-1}),
            sorted({*given.users, *more_users} - {-1}) if users else given.users,
        )

    def followed_by(
        self, config: Config, now: int, first_open: int, first_undecided: int
    ) -> "Roster":
        """The roster after a change of configuration."""
        roster = Roster(config)
        # One that leaves stays on the air for as long as it has grants.
        leaving = _Departure(now + max(first_undecided - first_open - 1, 0), first_undecided, 0.0)
        costs = self._transmission_costs
        roster._users.follow(self._users, {}, now, leaving, limits.MAX_USERS)
        # A grant names a frequency, so it holds for a channel that is back in time.
        leaving = leaving._replace(until=first_open)
        roster._channels.follow(self._channels, costs, now, leaving, limits.MAX_CHANNELS)
        return roster

    def __len__(self) -> int:
        """How many ids it holds."""
        return sum(self.config.shape) + sum(map(len, self.state().values()))

    def state(self) -> dict[str, Any]:
        return {"users": self._users.departures, "channels": self._channels.departures}

    def restore(self, state: Mapping[str, Any]) -> None:
        for members, stored in ((self._users, state["users"]), (self._channels, state["channels"])):
            members.departures = {id: _Departure(*fields) for id, fields in stored.items()}


def _is_recent(departure: _Departure | None, now: int) -> bool:
    return departure is not None and now - departure.left <= limits.LATE_REPORT_EPOCHS


def _check_distinct(field: str, ids: Sequence[str]) -> None:
    if len(set(ids)) < len(ids):
        twice = next(id for position, id in enumerate(ids) if id in ids[:position])
        raise InvalidError(
            f"outcomes: {field} {quoted(twice)} appears twice; a report must be a matching"
        )
