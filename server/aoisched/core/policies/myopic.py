"""The paper's myopic baselines: the most urgent users get the best channels, at any cost."""

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.core.network.config import Config
from aoisched.core.network.costs import CostTables
from aoisched.core.policies.base import Policy, Scoring, Selection


class CostliestFirst(Policy):
    """m-S. As the paper has it, a dead user keeps its grants."""

    scoring = Scoring.URGENCY
    selection = Selection.BY_CHANNEL
    is_the_papers = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        values, costs = self.urgencies(config.tables), np.zeros(len(config.channels))
        self.rule = self.rule._replace(costs=costs, values=values, sure_values=values)

    def urgencies(self, tables: CostTables) -> Floats:
        """q_n(s), laid out like the cost tables."""
        return tables.costs


class OldestFirst(CostliestFirst):
    """m-T. As in the paper's model, an age stops at the end of the user's table."""

    def urgencies(self, tables: CostTables) -> Floats:
        return np.arange(1.0, len(tables.costs) + 1) - tables.starts.repeat(tables.lengths)
