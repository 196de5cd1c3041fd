"""What an estimator of success rates is.

It has two rates for everything: the *mean* rate, which is the paper's ρ̂, and the *clear* rate
outside outages, for which a loss counts only by the chance that everything was up.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from aoisched.core.arrays import NO_MATRIX, Floats, IntMatrix, Matrix
from aoisched.core.beliefs.tally import Counts, Tally
from aoisched.core.compiled import allocating_kernel
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import Evidence
from aoisched.core.stateful import Stateful

CLEAR_PRIOR = 10.0
"""A channel starts with so many clear successes, so a poor user is blamed before it is."""
HEDGE = 4.0, 5.0
"""The successes and attempts that a channel starts with when the paper's model is put to the test.
Its ρ̂ of 1 would make every first loss look like an outage."""
_SHORTEST_WAIT = 8


class Estimate(NamedTuple):
    """Success rates, (M, 1) if they are one a channel and (M, N) if one a link."""

    rates: Matrix
    """The best guess."""
    hopes: Matrix
    """The rates to decide by: a little above the guess where evidence is thin."""
    errors: Matrix = NO_MATRIX
    """The standard errors, with a rate for each link."""


class Estimator(Stateful, ABC):
    """Where a channel's rate is known, both of its methods give that."""

    per_link: ClassVar[bool] = False
    is_the_papers: ClassVar[bool] = False
    """Whether it knows of no outages, and tries nothing again."""
    default_half_life: ClassVar[float] = 0.0
    """0 for an estimator that never forgets."""

    def __init__(self, config: Config, tally: Tally) -> None:
        super().__init__(config)
        self.tally = tally
        self._retry_stretch = max(1.0, len(config.channels) / max(config.capacity, 1))

    @abstractmethod
    def estimate(self, epoch: int, clear: bool = False) -> Estimate:
        """The mean rates or the clear ones, in new arrays. It changes no state."""

    @abstractmethod
    def rates_of(self, rows: IntMatrix) -> Matrix:
        """The hedged mean rate and the clear rate for each row of a report."""

    def observe(self, evidence: Evidence, weights: Matrix) -> None:
        """Learns what the tally does not hold."""

    def revise(self, pairs: IntMatrix, losses: Matrix) -> None:
        """The same for a `Hindsight`."""

    def start_from_tally(self, epoch: int) -> None:
        """Takes over from an estimator of another kind, of which only the tally remains."""

    def overdue(self) -> list[int]:
        """The channels that have been idle for so long that it is time to try them again.

        The wait grows as √k, so retries take a falling share of k epochs. It is longer where a
        retry takes a user away from a good channel.
        """
        if self.is_the_papers:
            return []
        tally = self.tally
        return _overdue(tally.channels, tally.reports, self._retry_stretch, self.config.given_rates)


@allocating_kernel
def _overdue(channels: Counts, now: int, stretch: float, given_rates: Floats) -> list[int]:
    found = []
    for m in range(len(channels)):
        wait = stretch * (_SHORTEST_WAIT + min(channels[m].attempts, 2 * math.sqrt(now)))
        if now - channels[m].last_attempt > wait and np.isnan(given_rates[m]):
            found.append(m)
    return found
