"""What a policy is: a way to score pairs, and a way to select among them.

The loop that decides is compiled, so a policy states its choices in a `Rule`, and
`deciding.planner` follows them.
"""

import enum
from typing import ClassVar, NamedTuple

import numpy as np

from aoisched.core import tuning
from aoisched.core.arrays import Cube, Floats, IntMatrix, Matrix
from aoisched.core.formulas.index import denoised, worth_tables
from aoisched.core.formulas.selection import BARRED
from aoisched.core.network.config import Config
from aoisched.core.policies.prices import UNUSED_PRICES, Prices
from aoisched.core.stateful import Stateful


class Scoring(enum.IntEnum):
    VALUE = enum.auto()
    """chance × value − τ, with the values of the `Rule`."""
    INDEX = enum.auto()
    """The paper's ν_mn(s_n)."""
    LEARNED_INDEX = enum.auto()
    PRICED = enum.auto()
    """ρ_mn·(V_n(s_n + 1) − V_n(1)) − τ_m."""
    URGENCY = enum.auto()
    """The user's own value, whatever the channel. Ties go by the list, as in the paper."""


class Selection(enum.IntEnum):
    """The functions of `formulas.selection`."""

    BY_VALUE = enum.auto()
    BY_CHANNEL = enum.auto()
    BY_TOTAL = enum.auto()


class Rule(NamedTuple):
    scoring: int
    selection: int
    floor: float
    """A pair must score more."""
    ucb_sigma: float
    costs: Floats
    """τ_m, as far as the policy heeds it."""
    values: Floats
    """What a sure, fresh delivery is worth at each age, laid out like the cost tables. For the
    index it is w(s) at a typical success rate."""
    sure_values: Floats
    """The same on a channel that never loses."""
    learned: Cube = np.empty((0, 0, 0))
    """ν + τ by channel, user and age. Only LEARNED_INDEX reads it."""
    prices: Prices = UNUSED_PRICES
    """Only PRICED reads them."""


class Policy(Stateful):
    scoring: ClassVar[Scoring] = Scoring.VALUE
    selection: ClassVar[Selection] = Selection.BY_VALUE
    refined: ClassVar[bool] = False
    """Whether it leaves a channel idle when no transmission is worth its cost."""
    takes_ucb: ClassVar[bool] = False
    takes_link_rates: ClassVar[bool] = False
    heeds_targets: ClassVar[bool] = False
    is_the_papers: ClassVar[bool] = False
    """Whether it is a baseline that knows of no outages."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.rule = Rule(
            int(self.scoring),
            int(self.selection),
            0.0 if self.refined else BARRED,
            float(config.policy.ucb_sigma),
            denoised(config.transmission_costs),
            worth_tables(config.tables, tuning.TYPICAL_RATE),
            worth_tables(config.tables, 1),
        )

    def observe(self, rows: list[IntMatrix], weights: Matrix) -> None:
        """Learns from the rows of some reports. `weights` is from `Beliefs.observe`."""

    def channel_prices(self) -> Floats | None:
        return None
