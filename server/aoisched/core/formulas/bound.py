"""A lower bound on the long-run cost of any policy, for a problem of any size.

Ask only that each channel carry one user *on average*, and the problem becomes a linear program
in the users' occupation measures. It has N·S·(M + 1) variables, so it is solved by column
generation: the users respond to prices, and a small program mixes their plans and sets new prices.
Any prices λ ≥ 0 give the valid bound Σ_n J_n(λ) − Σ_m λ_m, so the search can stop at any time.
A limit of k transmissions adds one price μ, which every channel charges, and takes k·μ off the sum.
A user's budget adds one likewise, which that user alone pays.
Where channels overlap, each block has the constraint and the price, and a channel charges the sum.
"""

import contextlib
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from aoisched.core.arrays import Floats, Ints
from aoisched.core.formulas.index import worth_tables
from aoisched.core.formulas.response import in_blocks, settle
from aoisched.core.network.blocks import layout_of
from aoisched.core.network.costs import CostTables

_BLOCK_CELLS = 100_000
_MOST_ROUNDS = 1_000
_ROUNDS_A_PLAN_MAY_IDLE = 8


class Bound(NamedTuple):
    cost: float
    prices: Floats
    converged: bool


class _Goods(NamedTuple):
    """What has a price: each block, the receivers if they are fewer, and then each budget."""

    needs: Floats
    """(M, shared goods): what a transmission on each channel takes."""
    budgeted: Ints
    supply: Floats
    has_overlaps: bool

    @classmethod
    def of(
        cls, blocks: Sequence[Sequence[int]], max_transmissions: int, shares: Floats
    ) -> "_Goods":
        needs = occupancy(blocks)
        supply, has_overlaps = np.ones(needs.shape[1]), bool(needs.sum(axis=0).max() > 1)
        if 0 < max_transmissions < len(blocks):
            needs = np.column_stack([needs, np.ones(len(blocks))])
            supply = np.append(supply, max_transmissions)
        budgeted = np.flatnonzero(shares)
        return cls(needs, budgeted, np.append(supply, shares[budgeted]), has_overlaps)

    def taken(self, channel_use: Floats) -> sparse.csr_array:
        """From each user's share of epochs on each channel to its use of each good."""
        places = self.budgeted, np.arange(len(self.budgeted))
        grants = channel_use[self.budgeted].sum(axis=1)
        own = sparse.csr_array((grants, places), shape=(len(channel_use), len(grants)))
        return sparse.csr_array(sparse.hstack([sparse.csr_array(channel_use @ self.needs), own]))


class _StopSearchError(Exception):
    pass


def occupancy(blocks: Sequence[Sequence[int]]) -> Floats:
    """(M, B): 1 where a channel occupies a block. Blocks of the same channels count as one."""
    starts, indices, numbers = layout_of([*map(str, range(len(blocks)))], blocks)
    occupied = np.zeros((len(blocks), len(numbers)))
    occupied[np.repeat(np.arange(len(blocks)), np.diff(starts)), indices] = 1
    return occupied[:, np.sort(np.unique(occupied, axis=1, return_index=True)[1])]


def lower_bound(
    tables: CostTables,
    success_rates: Floats,
    transmission_costs: Floats,
    max_transmissions: int = 0,
    max_grant_shares: Floats | None = None,
    seconds: float = math.inf,
    tolerance: float = 1e-9,
    blocks: Sequence[Sequence[int]] = (),
) -> Bound:
    """`success_rates` is (M, 1) or (M, N). `tolerance` is relative to the bound.

    `blocks` has those of each channel, if any has some.
    """
    if not len(tables) or not len(transmission_costs):
        return Bound(float(tables.last_costs.sum()), np.zeros(len(transmission_costs)), True)
    shares = np.zeros(len(tables)) if max_grant_shares is None else max_grant_shares
    goods = _Goods.of(blocks or [()] * len(transmission_costs), max_transmissions, shares)
    market = _Market(tables, success_rates, transmission_costs, goods, time.monotonic() + seconds)
    with contextlib.suppress(_StopSearchError):
        market.find_price_level()
        if not market.best.cost:
            return market.best._replace(converged=True)
        # Prices stay in a box around the best so far, or they would swing between extremes.
        radius = 0.02 * max(float(market.best.prices.max()), market.best.cost / len(tables))
        plans = _Plans(tables.last_costs, goods.supply)
        prices = market.best.prices
        hoped = before = market.best.cost
        for _ in range(_MOST_ROUNDS):
            averages, channel_use = market.respond(prices)
            use = goods.taken(channel_use)
            plans.add(averages - use @ prices, use)
            if market.best.cost - before > 0.5 * (hoped - before):
                radius *= 2
            before = market.best.cost
            hoped, prices = plans.best_prices(market.best, radius, market.seconds_left())
            if hoped - before <= tolerance * before:
                return market.best._replace(converged=True)
    return market.best


class _Market:
    """The users, and the best bound that their responses to prices have given."""

    def __init__(
        self,
        tables: CostTables,
        rates: Floats,
        transmission_costs: Floats,
        goods: _Goods,
        deadline: float,
    ) -> None:
        self._tables = tables
        self._rates = np.array(rates, dtype=float, order="C")
        self._transmission_costs = transmission_costs
        self._goods = goods
        self._deadline = deadline
        self._blocks = in_blocks(tables, _BLOCK_CELLS // len(rates))
        self._worth = worth_tables(tables, 1)
        # Nobody pays less than the cost at age 1, which is the answer if there is no time at all.
        self.best = Bound(float(tables.costs[tables.starts].sum()), 0 * goods.supply, False)

    def seconds_left(self) -> float:
        if (seconds := self._deadline - time.monotonic()) <= 0:
            raise _StopSearchError
        return seconds

    def respond(self, prices: Floats) -> tuple[Floats, Floats]:
        """Each user's least average cost at these prices, (N,), and its use of the channels."""
        tables, goods = self._tables, self._goods
        shared, own = np.split(prices, [goods.needs.shape[1]])
        surcharges = np.zeros(len(tables))
        surcharges[goods.budgeted] = own
        terms = self._rates, self._transmission_costs + goods.needs @ shared, surcharges
        costs, use = np.empty(len(tables)), np.zeros((len(tables), len(self._rates)))
        for first, stop in self._blocks:
            self.seconds_left()
            settle(tables.layout, terms, first, stop, self._worth, costs, use)
        if (bound := float(costs.sum() - prices @ self._goods.supply)) > self.best.cost:
            self.best = Bound(bound, prices, False)
        return costs, use

    def find_price_level(self) -> None:
        """A start: bisects on one price for a delivery, at whichever channel it is bought."""
        self.respond(self.best.prices)
        qualities, supply = self._rates.mean(axis=1), self._goods.supply
        high = float(self._tables.greatest_worth.max())
        low = 1e-4 * min(high, self.best.cost / len(self._tables) or 1e-6 * high)
        while high > 1.01 * low > 0:
            level = math.sqrt(low) * math.sqrt(high)
            prices = np.maximum(level * qualities - self._transmission_costs, 0)
            free = np.zeros(len(self._goods.budgeted))
            if self._goods.has_overlaps:  # Each good costs what its best use would pay for it.
                needs = self._goods.needs
                prices = (needs * (prices / needs.sum(axis=1))[:, None]).max(axis=0)
                wanted = self.respond(np.append(prices, free))[1].sum(axis=0) @ needs
                is_scarce = wanted @ prices > supply[: len(prices)] @ prices or not prices.any()
            elif self._goods.needs.shape[1] > len(prices):  # Only the receivers are scarce.
                receivers = supply[len(prices)]
                common = np.sort(prices)[-int(receivers)]
                prices = np.concatenate([np.maximum(prices - common, 0), [common], free])
                is_scarce = self.respond(prices)[1].sum() > receivers
            else:
                wanted = self.respond(np.append(prices, free))[1].sum(axis=0) @ qualities
                is_scarce = wanted > qualities[prices > 0].sum()
            low, high = (level, high) if is_scarce else (low, level)


class _Plans:
    """The plans seen so far. Each says of its user: J_n(λ) ≤ cost + use·λ."""

    def __init__(self, silent_costs: Floats, supply: Floats) -> None:
        self._supply = supply
        self._silent_costs = silent_costs
        self._rows = sparse.csr_array((0, len(silent_costs) + len(supply)))
        self._costs = np.empty(0)
        self._idle_rounds: Ints = np.empty(0, dtype=np.int64)

    def add(self, costs: Floats, use: sparse.csr_array) -> None:
        rows = sparse.hstack([sparse.eye_array(len(costs)), -use], format="csr")
        kept = np.flatnonzero(self._idle_rounds < _ROUNDS_A_PLAN_MAY_IDLE)
        self._rows = sparse.csr_array(sparse.vstack([self._rows[kept], rows], format="csr"))
        self._costs = np.concatenate([self._costs[kept], costs])
        self._idle_rounds = np.append(self._idle_rounds[kept], np.zeros(len(costs), np.int64))

    def best_prices(self, best: Bound, radius: float, seconds: float) -> tuple[float, Floats]:
        """The most that the bound can be near the best prices so far, and where."""
        user_count = len(self._silent_costs)
        unit = best.cost / user_count / 1_000  # The solver's tolerances are absolute.
        lows = np.append(np.zeros(user_count), np.maximum(best.prices - radius, 0))
        highs = np.append(self._silent_costs, best.prices + radius)
        solution = linprog(  # type: ignore[call-overload]  # Its stubs know no sparse matrix.
            np.append(-np.ones(user_count), self._supply),
            A_ub=self._rows,
            b_ub=self._costs / unit,
            bounds=np.column_stack([lows, highs]) / unit,
            options={"time_limit": seconds},
        )
        if solution.x is None or not solution.success:
            raise _StopSearchError
        binding = solution["ineqlin"]["marginals"] != 0
        self._idle_rounds = np.where(binding, 0, self._idle_rounds + 1)
        return -solution["fun"] * unit, np.maximum(solution.x[user_count:], 0) * unit
