"""The simulator's own account of ages and costs, kept without the scheduler."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.costs import Floats


@dataclass
class Books:
    """The total costs of the epochs played so far."""

    epochs: int = 0
    holding_cost: float = 0.0
    transmission_cost: float = 0.0

    @property
    def total_cost(self) -> float:
        return self.holding_cost + self.transmission_cost

    def averages(self) -> tuple[float, float, float]:
        """The total, holding and transmission cost per epoch."""
        epochs = max(self.epochs, 1)
        return self.total_cost / epochs, self.holding_cost / epochs, self.transmission_cost / epochs


class Ages:
    """Each user's age, and its position in one array that joins all the cost tables."""

    def __init__(self, tables: Sequence[Sequence[float]]) -> None:
        lengths = np.array([len(table) for table in tables], dtype=np.intp)
        self._costs = np.array([cost for table in tables for cost in table], dtype=np.float64)
        self._places = lengths.cumsum() - lengths
        self._firsts: list[int] = self._places.tolist()
        self._lasts: list[int] = (self._places + lengths - 1).tolist()
        self._next_places = np.arange(1, len(self._costs) + 1)
        self._next_places[self._lasts] -= 1
        self._now, self._sample_epochs = 1, [0] * len(tables)
        self._charged: NDArray[np.intp] | None = None
        self._carried = [0] * len(tables)
        """Corrects each user's sum of ages for the samples before its latest one."""
        self._away = np.zeros((2, len(tables)))
        """What `totals` takes off for the epochs in which a user was not there."""
        self._present = np.ones(len(tables), dtype=bool)

    def values(self) -> NDArray[np.int64]:
        return self._now - np.array(self._sample_epochs, dtype=np.int64)

    def totals(self) -> Floats:
        """(2, N): for each user the sum of its charged ages, and the number of those epochs."""
        return self._running_totals() * self._present - self._away

    def charge_only(self, present: NDArray[np.bool_]) -> None:
        self._away = self._running_totals() * present - self.totals()
        self._present = present
        self._charged = None if present.all() else np.flatnonzero(present)

    def _running_totals(self) -> Floats:
        epochs, taken = self._now - 1, np.array(self._sample_epochs, dtype=np.float64)
        ages = epochs * (self._now / 2 - taken) + np.array(self._carried, dtype=np.float64)
        return np.array([ages, np.full(len(ages), epochs)])

    def pass_epoch(self) -> float:
        """Ages every user by one epoch. Returns the holding cost of the ages before that."""
        places = self._places if self._charged is None else self._places[self._charged]
        self._places = self._next_places[self._places]
        self._now += 1
        return math.fsum(self._costs[places].tolist())

    def set(self, user: int, age: int) -> None:
        taken, place, last = self._now - age, self._firsts[user] + age - 1, self._lasts[user]
        self._carried[user] += (taken - self._sample_epochs[user]) * (self._now - 1)
        self._sample_epochs[user] = taken
        self._places[user] = place if place < last else last

    def refresh(self, user: int, age: int) -> None:
        """Takes a delivery. A sample that is older than the last one changes nothing."""
        if age < self._now - self._sample_epochs[user]:
            self.set(user, age)
