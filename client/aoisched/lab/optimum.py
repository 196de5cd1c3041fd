"""The exact optimum, by relative value iteration that never builds a transition matrix.

Values are an array with one axis for each user. Users move independently, so the expectation under
an action is one small operation for each transmission: a blend of the array with its own slice at
age 1. Actions that share their first transmissions share that work.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoisched.core.arrays import Floats
from aoisched.core.formulas.bound import occupancy
from aoisched.core.network.blocks import most_at_once
from aoisched.core.network.costs import CostTables

# Staying put with some chance changes no long-run cost, and lets a periodic chain converge.
MOVE_CHANCE = 0.8
TOLERANCE = 1e-9
_MOST_WORK = 6e10
_MOST_COUNTED_ACTIONS = 100_000
_MOST_SWEEPS = 300_000


class Problem(NamedTuple):
    tables: CostTables
    success_rates: Floats
    """(M, 1) or (M, N)."""
    transmission_costs: Floats
    max_transmissions: int = 0
    max_grant_shares: Floats | None = None
    """The users' budgets, which only the lower bound takes into account."""
    blocks: Sequence[Sequence[int]] = ()
    """The blocks of each channel, or none if no two channels overlap."""

    @property
    def capacity(self) -> int:
        at_once = most_at_once(self.blocks) if self.blocks else len(self.success_rates)
        return min(self.max_transmissions or at_once, at_once, len(self.tables))

    @property
    def overlaps(self) -> NDArray[np.bool_]:
        """(M, M): whether two channels exclude each other, as each does itself."""
        occupied = occupancy(self.blocks or [()] * len(self.success_rates))
        return occupied @ occupied.T > 0

    @property
    def link_rates(self) -> Floats:
        return np.broadcast_to(self.success_rates, (len(self.success_rates), len(self.tables)))

    @property
    def state_count(self) -> int:
        return math.prod(self.tables.lengths.tolist())

    @property
    def action_count(self) -> int:
        """The matchings of any size, since channels may stay idle.

        Where channels overlap, the count stops once it is far too many to solve.
        """
        (channels, users), capacity = self.link_rates.shape, self.capacity
        if not self.blocks:
            return sum(math.comb(channels, k) * math.perm(users, k) for k in range(capacity + 1))
        count, overlaps, waiting = 0, self.overlaps.tolist(), [(0, list(range(channels)))]
        while waiting and count < _MOST_COUNTED_ACTIONS:
            used, free = waiting.pop()
            count += math.perm(users, used)
            if used < capacity:
                waiting += [(used + 1, _beside(m, free, overlaps)) for m in free]
        return count


def _beside(channel: int, free: list[int], overlaps: list[list[bool]]) -> list[int]:
    """The later channels that stay free when this one is used."""
    return [m for m in free if m > channel and not overlaps[channel][m]]


class NotConvergedError(Exception):
    """The chain mixes too slowly, as it does when a rate is very close to 0 or 1."""


def relative_values(
    expected_next: Callable[[Floats], Floats], costs: Floats, work_per_sweep: float
) -> float:
    """The long-run cost from the first state, given the expected value of each state's successor.

    `expected_next` may add the cost of an action, and may overwrite nothing.
    """
    values, before = np.zeros_like(costs), None
    for sweep in range(min(int(_MOST_WORK / work_per_sweep), _MOST_SWEEPS)):
        gains = expected_next(values)
        gains += costs
        gains -= values
        # The long-run cost of every state lies between these two.
        low, high = float(gains.min()), float(gains.max())
        noise = 1e-14 * float(np.abs(values).max()) if sweep % 16 == 0 else 0.0
        if high - low <= TOLERANCE * high + noise:
            return (low + high) / 2
        # With rates of exactly 0 or 1, states can have different long-run costs. A high age takes
        # many sweeps to affect the gains, so they count as converged only if they stay put as long.
        if sweep % 256 == 0:
            if before is not None and np.abs(gains - before).max() <= 1e-12 * high + noise:
                return float(gains.flat[0])
            before = gains.copy()
        gains -= gains.flat[0]
        gains *= MOVE_CHANCE
        values += gains
    raise NotConvergedError


def optimal_cost(problem: Problem) -> float:
    tables, rates, capacity = problem.tables, problem.link_rates, problem.capacity
    shape = tuple(tables.lengths.tolist())
    costs = np.zeros(shape)
    for n in range(len(tables)):
        costs += tables.table(n).reshape([-1] + [1] * (len(shape) - n - 1))
    older = np.ix_(*(np.minimum(np.arange(1, length + 1), length - 1) for length in shape))
    successors = np.arange(costs.size).reshape(shape)[older]

    overlaps = problem.overlaps.tolist()

    def try_actions(values: Floats, channels: list[int], free: set[int], best: Floats) -> None:
        """Lowers `best` by every way of adding transmissions on these channels."""
        if len(shape) - len(free) == capacity:
            return
        for m in channels:
            rest = _beside(m, channels, overlaps)
            for n in free:
                fresh = values[(slice(None),) * n + (slice(1),)]
                blended = values * (1 - rates[m, n])
                blended += rates[m, n] * fresh + problem.transmission_costs[m]
                np.minimum(best, blended, out=best)
                try_actions(blended, rest, free - {n}, best)

    def best_expected(values: Floats) -> Floats:
        # The blends come first, and then every user ages: a slice at age 1 has no axis to age.
        best = values.copy()
        try_actions(values, list(range(len(rates))), set(range(len(shape))), best)
        return best.take(successors)

    work = (costs.size + 3_000) * problem.action_count
    return relative_values(best_expected, costs, work)
