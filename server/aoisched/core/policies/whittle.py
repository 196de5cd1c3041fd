"""The paper's index policies: idx-v, idx-c, and their energy-saving refinements."""

import math
from collections.abc import Sequence

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.core.formulas.index import CurrentIndices
from aoisched.core.formulas.selection import BARRED, Pair, by_channel, by_value
from aoisched.core.network.config import Config
from aoisched.core.policies.base import Policy, Situation


def ucb_bonus(sigma: float, epoch_count: int, attempts: Sequence[int]) -> Floats:
    """σ·√(ln k / N_m), shape (M,).

    An untried channel counts as tried once if σ > 0. If σ < 0 it has no penalty, which would
    otherwise keep it untried for ever.
    """
    bonus = sigma * np.sqrt(math.log(epoch_count) / np.maximum(attempts, 1))
    return np.where(attempts, bonus, np.maximum(bonus, 0))


class ValueIndex(Policy):
    """idx-v."""

    takes_ucb = True
    takes_link_rates = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.analytic = CurrentIndices(config.tables, config.transmission_costs)

    def indices(self, situation: Situation) -> Floats:
        """Ω, shape (M, N)."""
        outlook = situation.outlook
        return self.analytic.at(outlook.ages, situation.rates, outlook.shares)

    def select(self, indices: Floats, situation: Situation, floor: float) -> list[Pair]:
        return by_value(indices, floor, situation.oldest_first(), self.config.capacity)

    def decide(self, situation: Situation) -> list[Pair]:
        indices = self.indices(situation)
        if sigma := self.config.policy.ucb_sigma:
            bonus = ucb_bonus(sigma, situation.tally.reports + 1, situation.tally.attempts)
            if sigma < 0:
                bonus[list(situation.retried)] = 0
            indices += bonus[:, None]
        floor = 0 if self.refined else BARRED
        return self.select(situation.barring(indices), situation, floor)


class RefinedValueIndex(ValueIndex):
    """idx-v-r."""

    refined = True


class ChannelIndex(ValueIndex):
    """idx-c. With a rate for each link, a channel ranks by its mean over the users."""

    def select(self, indices: Floats, situation: Situation, floor: float) -> list[Pair]:
        qualities = situation.rates.mean(axis=1)
        return by_channel(indices, qualities, floor, situation.oldest_first(), self.config.capacity)


class RefinedChannelIndex(ChannelIndex):
    """idx-c-r."""

    refined = True
