"""The paper's myopic baselines: the most urgent users get the best channels, at any cost."""

from abc import abstractmethod

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.core.beliefs.ages import Ages
from aoisched.core.formulas.selection import BARRED, Pair, by_channel
from aoisched.core.policies.base import Policy, Situation


class Myopic(Policy):
    """As the paper has them: a dead user keeps its grants, and ties go by the list."""

    doubts_users = False

    @abstractmethod
    def urgencies(self, ages: Ages) -> Floats:
        """q_n(s_n), shape (N,)."""

    def decide(self, situation: Situation) -> list[Pair]:
        scores = np.tile(self.urgencies(situation.outlook.ages), (len(self.config.channels), 1))
        qualities = situation.rates[:, 0]
        return by_channel(situation.barring(scores), qualities, BARRED, most=self.config.capacity)


class CostliestFirst(Myopic):
    """m-S."""

    def urgencies(self, ages: Ages) -> Floats:
        return self.config.tables.costs[ages.positions]


class OldestFirst(Myopic):
    """m-T. As in the paper's model, an age stops at the end of the user's table."""

    def urgencies(self, ages: Ages) -> Floats:
        return ages.capped.astype(np.float64)
