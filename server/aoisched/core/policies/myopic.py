"""The paper's myopic baselines: the most urgent users get the best channels, at any cost."""

from abc import abstractmethod

import numpy as np

from aoisched.core.arrays import Floats, Ints, Matrix
from aoisched.core.formulas.selection import BARRED, Pairs, by_channel
from aoisched.core.policies.base import Policy
from aoisched.core.policies.situation import Situation


class Myopic(Policy):
    """As the paper has them: a dead user keeps its grants, and ties go by the list."""

    is_the_papers = True

    @abstractmethod
    def urgencies(self, ages: Ints) -> Floats:
        """q_n(s_n), shape (N,)."""

    def scores(self, situation: Situation) -> Matrix:
        is_barred = np.isinf(situation.costs[:, None] + situation.charges)
        return np.where(is_barred, BARRED, self.urgencies(situation.outlook.ages))

    def select(self, scores: Matrix, situation: Situation) -> Pairs:
        best_first = (-situation.rates[:, 0]).argsort(kind="stable")
        listed = np.arange(scores.shape[1], dtype=np.int64)
        return by_channel(scores, best_first, BARRED, listed, self.config.capacity)


class CostliestFirst(Myopic):
    """m-S."""

    def urgencies(self, ages: Ints) -> Floats:
        tables = self.config.tables
        return tables.costs[tables.positions(ages)]


class OldestFirst(Myopic):
    """m-T. As in the paper's model, an age stops at the end of the user's table."""

    def urgencies(self, ages: Ints) -> Floats:
        return ages.astype(np.float64)
