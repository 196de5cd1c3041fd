"""The estimators that give each channel one rate."""

import math

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.core.estimators.base import Belief, Estimator

_SHORTEST_WAIT = 8


class EmpiricalEstimator(Estimator):
    """The paper's ρ̂: 1 at first, then successes over attempts. One early loss can end a channel."""

    doubts_users = False

    def estimate(self, epoch: int) -> Belief:
        counts = zip(self.tally.successes, self.tally.attempts, strict=True)
        rates = _column(
            [successes / attempts if attempts else 1.0 for successes, attempts in counts]
        )
        return Belief(rates, rates, [])


class ChannelEstimator(Estimator):
    """ρ̂ = (successes + 1)/(attempts + 1), and a channel left idle for long is tried again.

    Such a channel is offered to the policy as perfect, so it is used only if it would be worth
    using if it were good. The wait grows as √k, so retries take a falling share of k epochs.
    The losses of users that do not answer are not counted.
    """

    def estimate(self, epoch: int) -> Belief:
        counts = zip(self.tally.successes, self.tally.attempts, self.tally.excused, strict=True)
        rates = _column([(heard + 1) / (tried - excused + 1) for heard, tried, excused in counts])
        return Belief(rates, rates, self._overdue())

    def _overdue(self) -> list[int]:
        now, attempts = self.tally.reports, self.tally.attempts
        return [
            channel
            for channel, last in enumerate(self.tally.last_attempt)
            if now - last > _SHORTEST_WAIT
            and now - last
            > self.retry_stretch * (_SHORTEST_WAIT + min(attempts[channel], 2 * math.sqrt(now)))
        ]


def _column(rates: list[float]) -> Floats:
    return np.array(rates)[:, None]
