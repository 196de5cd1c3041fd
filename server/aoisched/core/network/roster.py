"""Turns the ids in a call into positions, and remembers those that left a short while ago."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoisched.core import limits
from aoisched.core.arrays import IntMatrix
from aoisched.core.errors import InvalidError, quoted
from aoisched.core.messages import Decision, Measurement, Question, Report
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import LOST, NOBODY, UNUSED, Evidence, Measurements
from aoisched.core.network.signals import checked_signals


@dataclass(slots=True)
class Resolved:
    evidence: Evidence
    """The grants and transmissions on channels that are still there."""
    booked: IntMatrix
    """The rows that count for the ages."""
    transmission_cost: float
    ungranted: Sequence[int]
    """The users that transmitted without a grant."""
    followed: bool | None
    """Whether every transmission was a granted one. None if there was neither."""


class Unavailable(NamedTuple):
    """By position."""

    channels: Sequence[int] = ()
    users: Sequence[int] = ()


_NOTHING = Unavailable()
_RESULTS = {True: 0, False: LOST}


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
            return [*map(index.__getitem__, ids)]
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
        self._moved: dict[str, int] = {}
        """For each channel whose blocks have changed, the first epoch with the new ones."""

    def resolve(
        self, report: Report, now: int, first_open: int, answer: Decision | None
    ) -> Resolved:
        """Checks that the report is a matching. `answer` is what was decided for its epoch."""
        epoch, outcomes, samples, measurements = report
        user_ids, channel_ids, heard = _columns(outcomes)
        granted_users, granted_channels, _ = _columns(answer.assignments if answer else ())
        if deviates := user_ids != granted_users or channel_ids != granted_channels:
            _check_distinct("user_id", user_ids)
            _check_distinct("channel_id", channel_ids)
        present = self._users.positions("outcomes: user_id", user_ids, now)
        channels = self._channels.positions("outcomes: channel_id", channel_ids, now)
        if deviates and self.config.has_blocks:
            self._check_apart(epoch, channel_ids, channels)
        results = map(_RESULTS.__getitem__, heard)
        if samples:
            results = map(dict(samples).get, user_ids, results)
        rows = booked = _rows(channels, present, results)

        costs, ungranted = self._transmission_costs, []
        if self._users.departures:
            rows = booked.copy()
            rows[:, 1] = self._users.as_of(epoch, user_ids, present)
            # In the books, an update holds from the first epoch that was not closed.
            booked = booked if epoch >= first_open else rows
        if gone := self._channels.departures:
            costs = {id: departure.transmission_cost for id, departure in gone.items()} | costs
            rows = rows[np.array(self._channels.as_of(epoch, channel_ids, channels)) >= 0]
        followed = True if user_ids or granted_users else None
        if deviates:
            grants = dict(zip(granted_users, granted_channels, strict=True))
            sent = dict(zip(user_ids, channel_ids, strict=True))
            strays = zip(user_ids, present, strict=True)
            ungranted = [n for id, n in strays if id not in grants and n != NOBODY]
            followed = sent.items() <= grants.items()
            if sent.items() < grants.items():  # Or else the access point went its own way.
                rows = np.concatenate([rows, self._unused(epoch, grants, sent)])
        cost = math.fsum(map(costs.__getitem__, channel_ids))
        measured = self._measured(epoch, measurements, now) if measurements else None
        evidence = Evidence(epoch, rows, bool(samples), measured)
        return Resolved(evidence, booked, cost, ungranted, followed)

    def _check_apart(self, epoch: int, ids: Sequence[str], channels: list[int]) -> None:
        """A channel that has left or moved since the epoch was decided lay elsewhere then."""
        owners: dict[int, str] = {}
        for id, m in zip(ids, channels, strict=True):
            if m < 0 or epoch < self._moved.get(id, 0):
                continue
            for block in self.config.channels[m].blocks:
                if (owner := owners.setdefault(block, id)) != id:
                    raise InvalidError(
                        f"outcomes: channels {quoted(owner)} and {quoted(id)} share block {block}, "
                        "so they cannot both be used in one epoch"
                    )

    def _measured(self, epoch: int, given: Sequence[Measurement], now: int) -> Measurements | None:
        ids = [id for id, _ in given]
        if (twice := _repeated(ids)) is not None:
            raise InvalidError(f"measurements: user_id {quoted(twice)} appears twice")
        present = self._users.positions("measurements: user_id", ids, now)
        users = self._users.as_of(epoch, ids, present)
        found = Measurements(
            np.array(users, np.int64), checked_signals(given, self.config.shape[0])
        )
        if NOBODY in users:
            stayed = found.users != NOBODY
            found = Measurements(found.users[stayed], found.signals[stayed])
        return found if found.signals.size else None

    def _unused(self, epoch: int, grants: Mapping[str, str], sent: Mapping[str, str]) -> IntMatrix:
        user_index, channel_index = self.config.user_index, self.config.channel_index
        ids = [id for id, channel in grants.items() if id not in sent and channel in channel_index]
        users = self._users.as_of(epoch, ids, [user_index.get(id, NOBODY) for id in ids])
        rows = _rows([channel_index[grants[id]] for id in ids], users, [UNUSED] * len(ids))
        return rows[rows[:, 1] != NOBODY] if NOBODY in users else rows

    def pairs(self, answer: Decision) -> IntMatrix:
        """Its grants as channels and users, without those that have left."""
        users, channels = self.config.user_index, self.config.channel_index
        places = [
            place
            for user, channel, _ in answer.assignments
            if user in users and channel in channels
            for place in (channels[channel], users[user])
        ]
        return np.array(places, dtype=np.int64).reshape(-1, 2)

    def is_idle(self, unavailable: Unavailable) -> bool:
        """Whether nobody can transmit."""
        (channels, users), (without_channels, without_users) = self.config.shape, unavailable
        return len(without_channels) == channels or len(without_users) == users

    def unavailable(self, question: Question, epochs: range, now: int) -> list[Unavailable]:
        """For each of the epochs."""
        users, channels = question.unavailable_user_ids, question.unavailable_channel_ids
        always = self._with(_NOTHING, "", users, channels, now) if users or channels else _NOTHING
        each = [always] * len(epochs)
        if not question.restrictions:
            return each
        seen: dict[object, Unavailable] = {}  # A frame repeats a few restrictions many times.
        for position, (epoch, users, channels) in enumerate(question.restrictions):
            place = f"restrictions[{position}]."
            if epoch not in epochs:
                raise InvalidError(f"{place}epoch is {epoch}, which is not an epoch of this plan")
            at = epoch - epochs.start
            if (key := (id(each[at]), tuple(users), tuple(channels))) not in seen:
                seen[key] = self._with(each[at], place, users, channels, now)
            each[at] = seen[key]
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
        before = {channel.id: channel.blocks for channel in self.config.channels}
        for id, _, _, blocks in config.channels:
            is_back = id not in before and id in self._channels.departures
            if blocks and (is_back or before.get(id, blocks) != blocks):
                roster._moved[id] = first_undecided
            elif id in self._moved:
                roster._moved[id] = self._moved[id]
        return roster

    def __len__(self) -> int:
        """How many ids it holds."""
        return sum(self.config.shape) + sum(map(len, self.state().values()))

    def state(self) -> dict[str, Any]:
        departures = {"users": self._users.departures, "channels": self._channels.departures}
        return departures | {"moved": self._moved} if self._moved else departures

    def restore(self, state: Mapping[str, Any]) -> None:
        for members, stored in ((self._users, state["users"]), (self._channels, state["channels"])):
            members.departures = {id: _Departure(*fields) for id, fields in stored.items()}
        self._moved = dict(state.get("moved", {}))


def _columns(triples: Sequence[tuple[str, str, Any]]) -> Iterable[tuple[Any, ...]]:
    return zip(*triples) if triples else ((), (), ())  # noqa: B905


def _rows(channels: list[int], users: list[int], results: Iterable[int]) -> IntMatrix:
    cells = channels * 3
    cells[::3], cells[1::3], cells[2::3] = channels, users, results
    return np.array(cells, np.int64).reshape(-1, 3)


def _is_recent(departure: _Departure | None, now: int) -> bool:
    return departure is not None and now - departure.left <= limits.LATE_REPORT_EPOCHS


def _repeated(ids: Sequence[str]) -> str | None:
    """The first that appears more than once."""
    return None if len(set(ids)) == len(ids) else next(i for i, n in Counter(ids).items() if n > 1)


def _check_distinct(field: str, ids: Sequence[str]) -> None:
    if (twice := _repeated(ids)) is not None:
        raise InvalidError(
            f"outcomes: {field} {quoted(twice)} appears twice; a report must be a matching"
        )
