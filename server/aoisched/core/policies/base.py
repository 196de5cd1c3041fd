"""What a policy is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from aoisched.core.arrays import Bools, Floats, Ints
from aoisched.core.beliefs.forecast import Outlook
from aoisched.core.estimators.tally import Tally
from aoisched.core.formulas.selection import BARRED, Pair
from aoisched.core.learner import Learner


class Situation(NamedTuple):
    """All that a policy may decide by. There is at least one user and one channel."""

    outlook: Outlook
    rates: Floats
    """(M, 1) or (M, N), raised where it is time to try again."""
    retried: Sequence[int]
    """The channels that are taken to be perfect until they are tried again."""
    barred: Bools | None
    lasting_rates: Floats
    """Without the retries."""
    tally: Tally
    unavailable_channels: Sequence[int]

    def barring(self, scores: Floats) -> Floats:
        if self.barred is not None:
            np.putmask(scores, self.barred, BARRED)
        return scores

    def oldest_first(self) -> Ints:
        """The order in which users win ties."""
        return (-self.outlook.seniority).argsort(kind="stable")


class Policy(Learner, ABC):
    refined: ClassVar[bool] = False
    """Whether it leaves a channel idle when no transmission is worth its cost."""
    takes_ucb: ClassVar[bool] = False
    takes_link_rates: ClassVar[bool] = False
    doubts_users: ClassVar[bool] = True
    """Whether a user that does not answer is set aside."""
    is_noisy: ClassVar[bool] = False
    """Whether equal users can get scores that differ a little, by their history."""
    learns_by_deciding: ClassVar[bool] = False
    """Whether `decide` changes the state, so that a replay has to run it."""

    @abstractmethod
    def decide(self, situation: Situation) -> list[Pair]:
        """A matching. The same state and situation must give the same one."""

    def channel_prices(self) -> Floats | None:
        return None
