"""What a policy is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from aoisched.core.arrays import Floats
from aoisched.core.beliefs.ages import Ages
from aoisched.core.estimators.base import Belief
from aoisched.core.estimators.tally import Tally
from aoisched.core.formulas.selection import BARRED, Pair
from aoisched.core.learner import Learner


class Situation(NamedTuple):
    """All that a policy may decide by. There is at least one user and one channel."""

    ages: Ages
    belief: Belief
    tally: Tally
    unavailable_channels: Sequence[int]
    unavailable_users: Sequence[int]

    def barring_unavailable(self, scores: Floats) -> Floats:
        if self.unavailable_channels:
            scores[self.unavailable_channels] = BARRED
        if self.unavailable_users:
            scores[:, self.unavailable_users] = BARRED
        return scores


class Policy(Learner, ABC):
    refined: ClassVar[bool] = False
    """Whether it leaves a channel idle when no transmission is worth its cost."""
    takes_ucb: ClassVar[bool] = False
    takes_link_rates: ClassVar[bool] = False
    learns_by_deciding: ClassVar[bool] = False
    """Whether `decide` changes the state, so that a replay has to run it."""

    @abstractmethod
    def decide(self, situation: Situation) -> list[Pair]:
        """A matching. The same state and situation must give the same one."""

    def channel_prices(self) -> Floats | None:
        return None
