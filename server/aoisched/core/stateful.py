"""What beliefs, policies and budgets share: state that is saved, restored and carried over."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from aoisched.core.arrays import Ints
from aoisched.core.network.config import Config


class Kept(NamedTuple):
    """The users or channels that outlast a change: `new[i]` was at position `old[i]`."""

    new: Ints
    old: Ints

    @classmethod
    def between(cls, old: Mapping[str, int], new: Mapping[str, int]) -> "Kept":
        moves = [(position, old[name]) for name, position in new.items() if name in old]
        return cls(*np.array(moves, dtype=np.int64).reshape(-1, 2).T)

    def with_same_costs(self, old: Config, new: Config) -> "Kept":
        """Of these users, those whose cost table has not changed."""
        same = [
            np.array_equal(new.tables.table(now), old.tables.table(before))
            for now, before in zip(self.new, self.old, strict=True)
        ]
        mask = np.array(same, dtype=bool)
        return Kept(self.new[mask], self.old[mask])


class Stateful:
    """A part of an access point that changes as the epochs pass.

    `STATE` names the attributes that make up its state, each with its axes: "m" for channels, "n"
    for users and "k" for any other, "" for what has neither, and "*" for a layout that the class
    carries over by itself. Everything else must follow from them and the configuration.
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

    def state(self) -> dict[str, Any]:
        """An array of records becomes an array for each field."""
        values = {name: getattr(self, name) for name in self.STATE}
        for name, value in values.items():
            if isinstance(value, np.ndarray) and value.dtype.names:
                values[name] = {field: value[field] for field in value.dtype.names}
        return values

    def restore(self, state: Mapping[str, Any]) -> None:
        """Arrays are filled in place, so no kernel can meet one of another shape."""
        for name in self.STATE:
            own, stored = getattr(self, name), state[name]
            if not isinstance(own, np.ndarray):
                setattr(self, name, stored)
            elif own.dtype.names:
                for field in own.dtype.names:
                    own[field] = stored[field]
            else:
                own[...] = stored

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        """Takes over what `old` has learned about the channels and users that remain."""
        kept = {"m": channels, "n": users}
        for name, axes in self.STATE.items():
            own, before = getattr(self, name), getattr(old, name)
            if not axes and isinstance(own, np.ndarray):
                own[...] = before
            elif not axes:
                setattr(self, name, before)
            elif axes != "*" and own.size and before.size:
                others = (slice(None),) * axes.count("k")
                here = np.ix_(*(kept[axis].new for axis in axes.lstrip("k")))
                there = np.ix_(*(kept[axis].old for axis in axes.lstrip("k")))
                own[*others, *here] = before[*others, *there]
