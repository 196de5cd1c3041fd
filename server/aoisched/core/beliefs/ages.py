"""The users' ages, in the forms that each epoch needs more than once."""

from collections.abc import Iterable

import numpy as np

from aoisched.core.arrays import Ints
from aoisched.core.network.costs import CostTables


class Ages:
    """It is never changed once built."""

    def __init__(self, tables: CostTables, actual: Ints) -> None:
        self._tables = tables
        self.actual = actual
        self.capped: Ints = np.minimum(actual, tables.lengths)
        """The paper's s_n, which stops at S_n."""
        self.positions: Ints = tables.before_starts + self.capped
        """Where each is in the cost tables, or in any array laid out like them."""

    def holding_cost(self) -> float:
        """Σ_n h_n(s_n)."""
        return float(np.add.reduce(self._tables.costs[self.positions]))

    def later(
        self, epochs: int, deliveries: Iterable[tuple[int, int]] = (), ago: int = 1
    ) -> "Ages":
        """After so many epochs. By then the deliveries, with their samples' ages, lie `ago`."""
        actual = self.actual + epochs
        # Through a memoryview, single elements are much quicker to reach than through NumPy.
        elements = actual.data
        for user, sample_age in deliveries:
            if elements[user] > ago + sample_age:
                elements[user] = ago + sample_age
        return Ages(self._tables, actual)
