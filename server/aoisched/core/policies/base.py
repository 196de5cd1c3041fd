"""What a policy is."""

from abc import ABC, abstractmethod
from typing import ClassVar

from aoisched.core.arrays import Floats, IntMatrix, Matrix
from aoisched.core.formulas.selection import BARRED, Pairs, by_value
from aoisched.core.policies.situation import Situation
from aoisched.core.stateful import Stateful


class Policy(Stateful, ABC):
    """The same state and situation must give the same scores and the same matching."""

    refined: ClassVar[bool] = False
    """Whether it leaves a channel idle when no transmission is worth its cost."""
    takes_ucb: ClassVar[bool] = False
    takes_link_rates: ClassVar[bool] = False
    heeds_targets: ClassVar[bool] = False
    is_the_papers: ClassVar[bool] = False
    """Whether it is a baseline that knows of no outages."""
    is_noisy: ClassVar[bool] = False
    """Whether equal users can get scores that differ a little, by their history."""
    learns_by_deciding: ClassVar[bool] = False
    """Whether deciding changes the state, so that a replay has to do it."""
    worth: Floats | None = None
    """Its own w, laid out like the cost tables, if that is the same for every channel."""

    @property
    def floor(self) -> float:
        """A pair must score more."""
        return 0.0 if self.refined else BARRED

    @abstractmethod
    def scores(self, situation: Situation) -> Matrix:
        """(M, N), and −∞ for a pair that is barred."""

    def select(self, scores: Matrix, situation: Situation) -> Pairs:
        return by_value(scores, self.floor, situation.oldest_first, self.config.capacity)

    def observe(self, rows: IntMatrix, weights: Matrix) -> None:
        """Learns from a report, whose rows have the weights of `Outages.observe`."""

    def channel_prices(self) -> Floats | None:
        return None
