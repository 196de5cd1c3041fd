"""The paper's index policies: idx-v, idx-c, and their energy-saving refinements."""

import math

import numpy as np

from aoisched.core.arrays import Floats, Ints, Matrix
from aoisched.core.formulas.index import index_gains, worth_tables
from aoisched.core.formulas.selection import Pairs, by_channel
from aoisched.core.network.config import Config
from aoisched.core.policies.base import Policy
from aoisched.core.policies.situation import Situation


def ucb_bonus(sigma: float, epoch_count: int, attempts: Ints) -> Floats:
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
        self._sure_worth = worth_tables(config.tables, 1)

    def gains(self, situation: Situation) -> Matrix:
        """The paper's Ω + τ, shape (M, N)."""
        gains, tables = np.empty(self.config.shape), self.config.tables.layout
        index_gains(tables, self._sure_worth, situation.outlook.ages, situation.rates, gains)
        return gains

    def scores(self, situation: Situation) -> Matrix:
        indices = situation.scores(self.gains(situation))
        if sigma := self.config.policy.ucb_sigma:
            tally = situation.tally
            bonus = ucb_bonus(sigma, tally.reports + 1, tally.channels["attempts"])
            if sigma < 0:
                bonus[situation.retried] = 0
            indices += bonus[:, None]
        return indices


class RefinedValueIndex(ValueIndex):
    """idx-v-r."""

    refined = True
    heeds_targets = True


class ChannelIndex(ValueIndex):
    """idx-c. Where users differ in their chances, a channel ranks by its mean over them."""

    def select(self, scores: Matrix, situation: Situation) -> Pairs:
        chances = situation.rates * situation.reach if len(situation.reach) else situation.rates
        best_first = (-chances.mean(axis=1)).argsort(kind="stable")
        order, most = situation.oldest_first, self.config.capacity
        return by_channel(scores, best_first, self.floor, order, most)


class RefinedChannelIndex(ChannelIndex):
    """idx-c-r."""

    refined = True
