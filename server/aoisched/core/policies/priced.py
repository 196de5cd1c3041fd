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

from aoisched.core.arrays import Floats
from aoisched.core.formulas.response import in_blocks
from aoisched.core.network.config import Config
from aoisched.core.policies.base import Policy, Scoring, Selection
from aoisched.core.policies.prices import Prices
from aoisched.core.stateful import Kept

_SMALLEST_BLOCK_CELLS = 4_000


class Priced(Policy):
    scoring = Scoring.PRICED
    selection = Selection.BY_TOTAL
    refined = True
    takes_link_rates = True
    heeds_targets = True
    STATE: ClassVar[Mapping[str, str]] = {"prices": "m", "totals": "", "values": "*"}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        channels, users = config.shape
        # Smaller blocks are quicker, but leave V so far behind the first prices that ages suffer.
        cells = max(_SMALLEST_BLOCK_CELLS, 2 * channels * users)
        firsts = [first for first, _ in in_blocks(config.tables, cells // max(channels, 1))]
        # A user with a budget keeps its index: V is too flat to be steered by a changing charge.
        free = np.flatnonzero(config.max_grant_shares == 0)
        self.prices, self.totals = np.zeros(channels), np.zeros(2)
        self.values = self.rule.sure_values  # V starts as a Whittle index.
        state = self.prices, self.totals, self.values
        blocks = free, free.searchsorted([*firsts, users])
        self.rule = self.rule._replace(prices=Prices(*state, *blocks))

    def channel_prices(self) -> Floats:
        return self.prices.copy()

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        super().inherit(old, channels, users)
        here, there = self.config.tables, old.config.tables
        for now, before in zip(*users.with_same_costs(old.config, self.config), strict=True):
            if not self.config.max_grant_shares[now]:
                kept = old.values[there.starts[before] : there.ends[before]]
                self.values[here.starts[now] : here.ends[now]] = kept
