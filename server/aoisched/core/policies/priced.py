"""The `priced` policy: congestion prices, a value function for each user, and a matching.

Each decision does three things, in a time that depends only on the size of the access point:

1. It takes the matching of greatest weight, ρ_mn·(V_n(s_n + 1) − V_n(1)) − τ_m.
2. It moves each price toward what one more such channel would have added to that matching.
3. It improves the value functions of one block of users at those prices (`response`).

Every quantity is a cost or a pure number, so the unit of cost makes no difference.
"""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from aoisched.core.arrays import Floats, IntMatrix, Ints, Matrix
from aoisched.core.compiled import allocating_kernel
from aoisched.core.formulas.index import worth_tables
from aoisched.core.formulas.response import improve, in_blocks
from aoisched.core.formulas.selection import Pairs, by_total
from aoisched.core.network.config import Config
from aoisched.core.network.costs import Layout
from aoisched.core.policies.base import Policy
from aoisched.core.policies.situation import Situation
from aoisched.core.stateful import Kept

PRICE_STEP = 0.02
_SMALLEST_BLOCK_CELLS = 4_000
_LONGEST_CHAIN = 3


@allocating_kernel
def marginal_values(scores: Matrix, pairs: IntMatrix, is_limited: bool) -> Floats:
    """What a twin of each channel would add to the best matching, shape (M,).

    The twin takes a user that was left out, or one that leaves its own channel to another, and so
    on down a short chain. If the number of pairs `is_limited`, the twin comes with leave for one
    more, which may also be used on a channel that is idle.
    """
    is_idle, is_waiting = np.ones(len(scores)), np.ones(scores.shape[1])
    for i in range(len(pairs)):
        is_idle[pairs[i, 0]] = is_waiting[pairs[i, 1]] = 0.0
    values = np.zeros(len(scores))
    for m in range(len(scores)):
        for n in range(scores.shape[1]):
            if scores[m, n] > values[m] and is_waiting[n]:
                values[m] = scores[m, n]
    for _ in range(_LONGEST_CHAIN):
        shorter, on_idle = values.copy(), 0.0
        for m in range(len(scores)):
            for i in range(len(pairs)):
                left, n = pairs[i, 0], pairs[i, 1]
                values[m] = max(values[m], scores[m, n] - scores[left, n] + shorter[left])
            on_idle = max(on_idle, values[m] * is_idle[m] * is_limited)
        for m in range(len(scores)):
            values[m] = max(values[m], on_idle)
    return values


@allocating_kernel
def _move_prices(
    scores: Matrix, pairs: IntMatrix, most: int, step: float, prices: Floats, common_price: float
) -> float:
    """It returns the common price, for the part of the values that all channels have."""
    is_limited = len(pairs) == most < len(scores)
    values = marginal_values(scores, pairs, is_limited)
    common = np.inf if is_limited else 0.0
    for value in values:
        common = min(common, value)
    for m in range(len(prices)):
        prices[m] += step * (values[m] - common - prices[m])
    return common_price + step * (common - common_price)


@allocating_kernel
def _respond(
    tables: Layout,
    users: Ints,
    rates: Matrix,
    reach: Matrix,
    costs: Floats,
    prices: Floats,
    common_price: float,
    step: float,
    usual_reach: Floats,
    worth: Floats,
) -> None:
    """Outages count as slowly as the prices follow them, or a blocked channel would look cheap.

    A channel that is unavailable costs ∞, or users would hold out for it for being cheap.
    """
    usual, charges = np.empty_like(rates), np.empty_like(costs)
    for m in range(len(rates)):
        total = 0.0
        for n in range(reach.shape[1]):
            total += reach[m, n]
        usual_reach[m] += step * ((total / reach.shape[1] if len(reach) else 1.0) - usual_reach[m])
        for n in range(rates.shape[1]):
            usual[m, n] = rates[m, n] * usual_reach[m]
        charges[m] = costs[m] + (prices[m] + common_price)
    improve(tables, (usual, charges, np.zeros(len(tables[1]))), users, worth)


class Priced(Policy):
    refined = True
    takes_link_rates = True
    heeds_targets = True
    is_noisy = True
    learns_by_deciding = True
    STATE: ClassVar[Mapping[str, str]] = {
        "decisions": "",
        "prices": "m",
        "reach": "m",
        "common_price": "",
        "worth": "*",
    }

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        channels, users = config.shape
        # Smaller blocks are quicker, but leave V so far behind the first prices that ages suffer.
        cells = max(_SMALLEST_BLOCK_CELLS, 2 * channels * users)
        # A user with a budget keeps its index: V is too flat to be steered by a changing charge.
        self._blocks = [
            first + np.flatnonzero(config.max_grant_shares[first:stop] == 0)
            for first, stop in in_blocks(config.tables, cells // max(channels, 1))
        ]
        self.decisions = 0
        self.prices = np.zeros(channels)
        self.reach = np.ones(channels)
        """The recent chance that a channel and its links are up."""
        self.common_price = 0.0
        """Of a transmission on any channel, where their number is limited."""
        self.worth: Floats = worth_tables(config.tables, 1)
        """V(s + 1) − V(1), laid out like the cost tables. It starts as a Whittle index."""

    def scores(self, situation: Situation) -> Matrix:
        return situation.scores(situation.gains(self.worth, self.config.tables.starts))

    def select(self, scores: Matrix, situation: Situation) -> Pairs:
        most, prices = self.config.capacity, self.prices
        pairs = by_total(scores, situation.oldest_first, most)
        # The first steps are longer, to find the level of the prices quickly.
        step = PRICE_STEP * (1 + 600 / (20 + self.decisions))
        self.common_price = _move_prices(scores, pairs, most, step, prices, self.common_price)
        _respond(
            self.config.tables.layout, self._blocks[self.decisions % len(self._blocks)],
            situation.lasting_rates, situation.lasting_reach, situation.costs,
            prices, self.common_price, step, self.reach, self.worth,
        )  # fmt: skip
        self.decisions += 1
        return pairs

    def channel_prices(self) -> Floats:
        return self.prices.copy()

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        super().inherit(old, channels, users)
        here, there = self.config.tables, old.config.tables
        for now, before in zip(*users.with_same_costs(old.config, self.config), strict=True):
            if self.config.max_grant_shares[now]:
                continue
            kept = old.worth[there.starts[before] : there.ends[before]]
            self.worth[here.starts[now] : here.ends[now]] = kept
