"""The estimators that give each channel one rate."""

import math

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.core.estimators.base import Belief, Estimator

_SHORTEST_WAIT = 8


class EmpiricalEstimator(Estimator):
    """The paper's ρ̂: 1 at first, then successes over attempts. One early loss can end a channel."""

    def estimate(self, epoch: int) -> Belief:
        counts = zip(self.tally.successes, self.tally.attempts, strict=True)
        rates = _column(
            [successes / attempts if attempts else 1.0 for successes, attempts in counts]
        )
        return Belief(rates, rates)


class ChannelEstimator(Estimator):
    """ρ̂ = (successes + 1)/(attempts + 1), and a channel left idle for long is tried again.

    Such a channel is offered to the policy as perfect, so it is used only if it would be worth
    using if it were good. The wait grows as √k, so retries take a falling share of k epochs.
    """

    def estimate(self, epoch: int) -> Belief:
        counts = zip(self.tally.successes, self.tally.attempts, strict=True)
        rates = hopes = _column(
            [(successes + 1) / (attempts + 1) for successes, attempts in counts]
        )
        if retried := self._overdue():
            hopes = rates.copy()
            hopes[retried] = 1.0
        return Belief(rates, hopes, retried)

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
