"""The exact long-run cost of the paper's policies when the rates are known.

The core decides one state at a time. A million states need the same rules for many at once, so
they are written again here in that form, and the tests hold the two together.
"""

from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import Floats, Ints
from aoisched.core.formulas.index import current_indices
from aoisched.core.formulas.selection import BARRED
from aoisched.lab.optimum import Problem, relative_values

IDLE = -1
_STATES_AT_ONCE = 50_000


class Rule(NamedTuple):
    score: str
    by_channel: bool
    floor: float


RULES = {
    "idx-v-r": Rule("index", False, 0),
    "idx-v": Rule("index", False, BARRED),
    "idx-c-r": Rule("index", True, 0),
    "idx-c": Rule("index", True, BARRED),
    "m-S": Rule("cost", True, BARRED),
    "m-T": Rule("age", True, BARRED),
}


class BatchPolicy:
    def __init__(self, problem: Problem, name: str) -> None:
        self._rule = rule = RULES[name]
        self._capacity = problem.capacity
        tables = problem.tables
        all_ages = [np.minimum(age, tables.lengths) for age in range(1, tables.longest + 1)]
        if rule.score == "index":
            rates, costs = problem.success_rates, problem.transmission_costs
            scores = [current_indices(tables, ages, rates, costs) for ages in all_ages]
        else:
            rows = [
                tables.costs[tables.positions(a)] if rule.score == "cost" else a for a in all_ages
            ]
            scores = [np.tile(row, (len(problem.success_rates), 1)) for row in rows]
        self._scores = np.array(scores, dtype=np.float64).transpose(2, 0, 1)
        # Where channels overlap, scores and success rates are ranked per block.
        widths = np.array([len(own) or 1 for own in problem.blocks] or [1])
        if not rule.by_channel:
            self._scores /= widths
        self._overlaps = problem.overlaps
        self._channel_order = np.argsort(
            -problem.success_rates.mean(axis=1) / widths, kind="stable"
        )

    def decide(self, ages: Ints) -> Ints:
        """From ages, (states, N), to each channel's user or IDLE, (states, M)."""
        scores = self._scores[np.arange(ages.shape[1]), ages - 1].transpose(0, 2, 1)
        count, channel_count, user_count = scores.shape
        # Under the index policies the older user wins a tie.
        order = np.argsort(-ages * (self._rule.score == "index"), axis=1, kind="stable")
        scores = np.take_along_axis(scores, order[:, None], axis=2)
        chosen = np.full((count, channel_count), IDLE)
        states = np.arange(count)
        for channel in self._channel_order:
            if self._rule.by_channel:
                channels, users = np.full(count, channel), scores[:, channel].argmax(axis=1)
            else:
                channels, users = np.divmod(scores.reshape(count, -1).argmax(axis=1), user_count)
            sends = scores[states, channels, users] > self._rule.floor
            sends &= (chosen != IDLE).sum(axis=1) < self._capacity
            chosen[states[sends], channels[sends]] = order[states, users][sends]
            scores[self._overlaps[channels] & sends[:, None]] = BARRED
            scores[states[sends], :, users[sends]] = BARRED
        return chosen


class _Moves(NamedTuple):
    """For each state: its cost, where it leads if all is lost, and its K transmissions."""

    costs: Floats
    if_lost: Ints
    shifts: Ints
    """(K, states): how a delivery moves the number of the next state."""
    rates: Floats
    """(K, states); 0 where there is no such transmission."""


def policy_cost(problem: Problem, name: str) -> float:
    """The cost from the state in which every age is 1."""
    policy = BatchPolicy(problem, name)
    states, moves = _reachable(problem, policy)
    everywhere = np.zeros(problem.state_count)

    def expected(sending: int, successors: Ints) -> Floats:
        if sending == len(moves.shifts):
            return everywhere.take(successors)
        lost = expected(sending + 1, successors)
        delivered = expected(sending + 1, successors + moves.shifts[sending])
        # Written so that a successor which cannot follow, and holds no value, adds nothing.
        rates: Floats = moves.rates[sending]
        return lost * (1 - rates) + delivered * rates

    def expected_next(values: Floats) -> Floats:
        everywhere[states] = values
        return expected(0, moves.if_lost)

    return relative_values(
        expected_next, moves.costs, (len(states) + 1_000) * 2 ** len(moves.shifts)
    )


def _reachable(problem: Problem, policy: BatchPolicy) -> tuple[Ints, _Moves]:
    seen = np.zeros(problem.state_count, dtype=bool)
    seen[0] = True
    waiting, visited, parts = np.zeros(1, dtype=np.int64), [], []
    while len(waiting):
        states, waiting = waiting[:_STATES_AT_ONCE], waiting[_STATES_AT_ONCE:]
        moves = _moves(problem, policy, states)
        successors = moves.if_lost[None]
        for shifts, rates in zip(moves.shifts, moves.rates, strict=True):
            possible = [successors + shifts * (rates == 1), successors + shifts * (rates > 0)]
            successors = np.concatenate(possible)
        new = np.unique(successors[~seen[successors]])
        seen[new] = True
        waiting = np.append(waiting, new)
        visited.append(states)
        parts.append(moves)
    joined = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    return np.concatenate(visited), _Moves(*joined)


def _moves(problem: Problem, policy: BatchPolicy, states: Ints) -> _Moves:
    tables = problem.tables
    strides = np.cumprod(tables.lengths) // tables.lengths
    ages = states[:, None] // strides % tables.lengths + 1
    chosen = policy.decide(ages)
    # Idle channels go last, so that only as many as can be used need be kept.
    channels = np.argsort(chosen == IDLE, axis=1, kind="stable")[:, : problem.capacity]
    users = np.take_along_axis(chosen, channels, axis=1)
    sends = users != IDLE
    older = np.minimum(ages, tables.lengths - 1) * strides
    costs = tables.costs[tables.positions(ages)].sum(axis=1)
    return _Moves(
        costs + (problem.transmission_costs[channels] * sends).sum(axis=1),
        older.sum(axis=1),
        (-np.take_along_axis(older, users, axis=1) * sends).T,
        (problem.link_rates[channels, users] * sends).T,
    )
