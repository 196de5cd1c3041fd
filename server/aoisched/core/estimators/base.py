"""What an estimator is."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from aoisched.core.arrays import Bools, Floats
from aoisched.core.estimators.tally import Tally
from aoisched.core.learner import Learner
from aoisched.core.network.config import Config


class Belief(NamedTuple):
    """Success rates, (M, 1) if they are one a channel and (M, N) if one a link."""

    rates: Floats
    """The best guess."""
    hopes: Floats
    """The rates to decide by: a little above the guess where evidence is thin."""
    retried: list[int]
    """The channels that it is time to try again."""
    # Only with a rate for each link:
    errors: Floats | None = None
    """The standard errors."""
    stale_links: Bools | None = None
    """The links that it is time to try again, if there are any."""


class Estimator(Learner, ABC):
    per_link: ClassVar[bool] = False
    doubts_users: ClassVar[bool] = True
    """Whether a user that does not answer is set aside. The paper knows no such user."""
    default_half_life: ClassVar[float] = 0.0
    """0 for an estimator that never forgets."""

    def __init__(self, config: Config, tally: Tally) -> None:
        super().__init__(config)
        self.tally = tally
        self.retry_stretch = max(1.0, len(config.channels) / max(config.capacity, 1))
        """Lengthens the wait for a retry where that takes a user away from a good channel."""

    @abstractmethod
    def estimate(self, epoch: int) -> Belief:
        """The belief from evidence alone, in new arrays. It changes no state."""

    def start_from_tally(self, epoch: int) -> None:
        """Takes over from an estimator of another kind, of which only the tally remains."""

    def welcome_back(self, user: int) -> None:
        """The user is about to be heard again, after a time in which it did not answer."""

    def belief(self, epoch: int) -> Belief:
        """The estimate, with known rates in its place where there are any."""
        belief = self.estimate(epoch)
        known = self.config.known
        if len(known):
            belief.rates[known] = belief.hopes[known] = self.config.known_rates[:, None]
            channels = self.config.channels
            belief.retried[:] = [
                m for m in belief.retried if channels[m].known_success_rate is None
            ]
            for links in (belief.errors, belief.stale_links):
                if links is not None:
                    links[known] = 0
        return belief
