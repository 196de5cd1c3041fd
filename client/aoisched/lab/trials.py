"""One policy in one world, and what is measured of it."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from aoisched.client import Policy
from aoisched.lab.freshness import AgeRecord
from aoisched.lab.run import BLIND, checked_policy, play
from aoisched.sim import InputError, Scenario
from aoisched.sim.costs import Floats
from aoisched.sim.world import World

_MOST_CURVE_POINTS = 500


class Estimate(NamedTuple):
    """A mean over the repeats."""

    mean: float
    margin: float | None
    """Half the width of its 95% confidence interval; None with a single repeat."""


def estimate(samples: Floats) -> Estimate:
    """The mean, with Student's interval."""
    count, scale = len(samples), float(np.abs(samples).max()) or 1.0
    if count < 2:
        return Estimate(float(samples.mean()), None)
    # Scaled, as costs can be too large to square.
    deviation = scale * (samples / scale).std(ddof=1)
    margin = stdtrit(count - 1, 0.975) * deviation / math.sqrt(count)
    return Estimate(float(samples.mean()), float(margin))


class Trial(NamedTuple):
    """The result of one run. All but `curve` cover only the epochs of the window."""

    cost: float
    """The mean cost per epoch."""
    age: float
    grant_share: float
    """`age` and `grant_share` are means over the watched users, while they were present."""
    curve: Floats
    record: AgeRecord | None


@dataclass(frozen=True)
class Design:
    """Which runs are made, and which of their epochs count."""

    epochs: int
    seed: int
    repeats: int
    window: tuple[int, int]
    same_network: bool
    per_user: bool = False
    """Whether each user's ages are recorded, which takes time."""

    def __post_init__(self) -> None:
        first, last = self.window
        if not 1 <= first <= last <= self.epochs:
            raise InputError(f"the window {first}:{last} must lie within 1:{self.epochs}")
        if self.repeats < 1:
            raise InputError(f"repeats is {self.repeats}; it must be at least 1")

    @property
    def curve_epochs(self) -> list[int]:
        stride = math.ceil(self.epochs / _MOST_CURVE_POINTS)
        return [*range(stride, self.epochs, stride), self.epochs]

    def worlds(self, scenario: Scenario) -> list[Callable[[], World]]:
        """Returns a function for each repeat, which builds its world."""
        seeds = range(self.seed, self.seed + self.repeats)
        return [partial(World, scenario, s, self.seed if self.same_network else s) for s in seeds]

    def trials(
        self, scenario: Scenario, policy: str, watched: Sequence[int] | None = None
    ) -> list[Callable[[], Trial]]:
        """One job for each repeat. `watched` has users' positions; by default all are."""
        chosen = checked_policy(policy), BLIND in policy
        return [partial(self._trial, world, *chosen, watched) for world in self.worlds(scenario)]

    def _trial(
        self,
        make_world: Callable[[], World],
        policy: Policy,
        blind: bool,
        watched: Sequence[int] | None,
    ) -> Trial:
        world, ends = make_world(), self.curve_epochs
        before, last = self.window[0] - 1, self.window[1]
        epochs, costs, totals = play(world, policy, self.epochs, blind), {}, {}
        record = AgeRecord(world) if self.per_user else None
        for mark in sorted({before, last, *ends}):
            if record and before < mark <= last:
                record.watch(world, epochs, mark - world.books.epochs)
            else:
                deque(islice(epochs, mark - world.books.epochs), maxlen=0)
            costs[mark] = world.books.total_cost
            if mark in (before, last):
                totals[mark] = world.totals()[:, slice(None) if watched is None else watched]
        grants, ages, presence = (totals[last] - totals[before]).sum(axis=1).tolist()
        return Trial(
            (costs[last] - costs[before]) / (last - before),
            ages / (presence or 1),
            grants / (presence or 1),
            np.diff([costs[end] for end in ends], prepend=0) / np.diff(ends, prepend=0),
            record,
        )


def title_of(scenario: str, seed: int, repeats: int, window: tuple[int, int]) -> str:
    runs = f"{repeats} repeats" if repeats > 1 else "one run"
    title = f"{scenario}: epochs {window[0]:,} to {window[1]:,}, {runs} from seed {seed}"
    return title + ", 95% intervals" * (repeats > 1)
