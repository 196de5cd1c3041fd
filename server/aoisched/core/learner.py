"""What estimators and policies share: state that is saved, restored and carried over a change."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from aoisched.core.arrays import Ints
from aoisched.core.network.config import Config


class Evidence(NamedTuple):
    """One report's transmissions, by position. `users` holds −1 for a user that has left."""

    epoch: int
    channels: list[int]
    users: list[int]
    heard: Sequence[bool]
    silent_users: Sequence[int] | None = None
    """Those that left their grant unused. None unless the report followed a decision."""
    sample_ages: Sequence[int] | None = None
    """None if all are fresh."""

    def only(self, kept: Sequence[bool]) -> "Evidence":
        return self._replace(
            channels=[*compress(self.channels, kept)],
            users=[*compress(self.users, kept)],
            heard=[*compress(self.heard, kept)],
            sample_ages=self.sample_ages and [*compress(self.sample_ages, kept)],
        )


class Kept(NamedTuple):
    """The users or channels that outlast a change: `new[i]` was at position `old[i]`."""

    new: Ints
    old: Ints

    @classmethod
    def between(cls, old: Mapping[str, int], new: Mapping[str, int]) -> "Kept":
        moves = [(position, old[name]) for name, position in new.items() if name in old]
        return cls(*np.array(moves, dtype=np.int64).reshape(-1, 2).T)

    def moves(self) -> dict[int, int]:
        """The new positions by the old."""
        return dict(zip(self.old.tolist(), self.new.tolist(), strict=True))

    def with_same_costs(self, old: Config, new: Config) -> "Kept":
        """Of these users, those whose cost table has not changed."""
        same = [
            np.array_equal(new.tables.table(now), old.tables.table(before))
            for now, before in zip(self.new, self.old, strict=True)
        ]
        mask = np.array(same, dtype=bool)
        return Kept(self.new[mask], self.old[mask])


class Learner:
    """A part of an access point that changes as the epochs pass.

    `STATE` names the attributes that make up its state, each with its leading axes: "m" for
    channels, "n" for users, "mn" for both, "" for a number, and "*" for a layout that the class
    carries over by itself. Everything else must follow from the configuration.
    An attribute with one axis may be a list, since for a few elements NumPy is slower than a loop.
    """

    STATE: ClassVar[Mapping[str, str]] = {}

    def __init__(self, config: Config) -> None:
        self.config = config

    @classmethod
    def check(cls, config: Config) -> None:
        """Refuses a configuration that this part cannot serve."""

    @classmethod
    def footprint(cls, config: Config) -> int:
        """The bytes that it holds beyond those of the simplest policy and estimator."""
        return 0

    def observe(self, evidence: Evidence) -> None:
        """Learns from one report."""

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.STATE}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name in self.STATE:
            value = state[name]
            setattr(self, name, list(value) if isinstance(value, tuple | list) else value)

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        """Takes over what `old` has learned about the channels and users that remain."""
        kept = {"m": channels, "n": users}
        for name, axes in self.STATE.items():
            if not axes:
                setattr(self, name, getattr(old, name))
            elif isinstance(values := getattr(self, name), list):
                for before, now in kept[axes].moves().items():
                    values[now] = getattr(old, name)[before]
            elif axes != "*":
                here = np.ix_(*(kept[axis].new for axis in axes))
                there = np.ix_(*(kept[axis].old for axis in axes))
                values[here] = getattr(old, name)[there]
