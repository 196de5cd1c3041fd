"""The `priced` policy: congestion prices, a value function for each user, and a matching.

Each decision does three things, in a time that depends only on the size of the access point:

1. It improves the value functions of one block of users at the current prices (`response`).
2. It takes the matching of greatest weight, ρ_mn·(V_n(s_n + 1) − V_n(1)) − τ_m.
3. It moves each price toward what one more such channel would have added to that matching.

Every quantity is a cost or a pure number, so the unit of cost makes no difference.
"""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.core.formulas.index import denoised
from aoisched.core.formulas.response import in_blocks
from aoisched.core.formulas.selection import Pair, by_total
from aoisched.core.learner import Kept
from aoisched.core.network.config import Config
from aoisched.core.policies.base import Policy, Situation

PRICE_STEP = 0.02
_SMALLEST_BLOCK_CELLS = 8_000
_LONGEST_CHAIN = 3


def marginal_values(weights: Floats, pairs: list[Pair], is_limited: bool = False) -> Floats:
    """What a twin of each channel would add to the best matching, shape (M,).

    The twin takes a user that was left out, or one that leaves its own channel to another, and so
    on down a short chain. It overwrites `weights`. If the number of pairs `is_limited`, the twin
    comes with leave for one more, which may also be used on a channel that is idle.
    """
    channels = np.array([pair[0] for pair in pairs], dtype=np.int64)
    users = np.array([pair[1] for pair in pairs], dtype=np.int64)
    moves = weights[:, users] - weights[channels, users]
    weights[:, users] = 0.0
    values: Floats = weights.max(axis=1, initial=0.0)
    for _ in range(_LONGEST_CHAIN):
        values = np.maximum(values, (moves + values[channels]).max(axis=1, initial=0.0))
        if is_limited:
            values = np.maximum(values, np.delete(values, channels).max())
    return values


class Priced(Policy):
    refined = True
    takes_link_rates = True
    is_noisy = True
    learns_by_deciding = True
    STATE: ClassVar[Mapping[str, str]] = {
        "decisions": "",
        "prices": "m",
        "common_price": "",
        "worth": "*",
    }

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        channels, users = config.shape
        # A block costs about as much as the rest of a decision does.
        cells = max(_SMALLEST_BLOCK_CELLS, 2 * channels * users)
        self._blocks = in_blocks(config.tables, cells // max(channels, 1))
        self._transmission_costs = denoised(config.transmission_costs.copy())[:, None]
        self.decisions = 0
        self.prices = np.zeros(channels)
        self.common_price = 0.0
        """Of a transmission on any channel, where their number is limited."""
        self.worth = config.tables.sure_worth()
        """V(s + 1) − V(1), laid out like the cost tables. It starts as a Whittle index."""

    @classmethod
    def footprint(cls, config: Config) -> int:
        return 1_000 * min(len(config.tables), config.tables.longest * 2 + 1)

    def decide(self, situation: Situation) -> list[Pair]:
        config, rates = self.config, situation.rates
        block = self._blocks[self.decisions % len(self._blocks)]
        charges = config.transmission_costs + (self.prices + self.common_price)
        usable = situation.lasting_rates
        if situation.unavailable_channels:
            # Or users would hold out for a channel that is cheap only because it is never there.
            usable = usable.copy()
            usable[situation.unavailable_channels] = 0.0
        self.worth[block.entries] = block.improve(self.worth, usable, charges).worth

        weights = denoised(rates * situation.outlook.worth(self.worth))
        weights -= self._transmission_costs
        pairs = by_total(situation.barring(weights), situation.oldest_first(), config.capacity)

        # The first steps are longer, to find the level of the prices quickly.
        step = PRICE_STEP * (1 + 600 / (20 + self.decisions))
        is_limited = len(pairs) == config.capacity < len(weights)
        values = marginal_values(weights, pairs, is_limited)
        common = float(values.min()) if is_limited else 0.0
        self.prices += step * (values - common - self.prices)
        self.common_price += step * (common - self.common_price)
        self.decisions += 1
        return pairs

    def channel_prices(self) -> Floats:
        return self.prices.copy()

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        super().inherit(old, channels, users)
        here, there = self.config.tables, old.config.tables
        for now, before in zip(*users.with_same_costs(old.config, self.config), strict=True):
            kept = old.worth[there.starts[before] : there.ends[before]]
            self.worth[here.starts[now] : here.ends[now]] = kept
