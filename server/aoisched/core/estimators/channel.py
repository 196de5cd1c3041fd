"""The estimators that give each channel one rate."""

import math

import numpy as np

from aoisched.core.estimators.base import Belief, Estimator

_SHORTEST_WAIT = 8


class EmpiricalEstimator(Estimator):
    """The paper's ρ̂: 1 at first, then successes over attempts. One early loss can end a channel."""

    def estimate(self, epoch: int) -> Belief:
        attempts = self.tally.attempts
        rates = np.where(attempts > 0, self.tally.successes / np.maximum(attempts, 1), 1)[:, None]
        return Belief(rates, rates)


class ChannelEstimator(Estimator):
    """ρ̂ = (successes + 1)/(attempts + 1), and a channel left idle for long is tried again.

    Such a channel is offered to the policy as perfect, so it is used only if it would be worth
    using if it were good. The wait grows as √k, so retries take a falling share of k epochs.
    """

    def estimate(self, epoch: int) -> Belief:
        tally = self.tally
        rates = ((tally.successes + 1.0) / (tally.attempts + 1.0))[:, None]
        if tally.reports - min(tally.last_attempt.tolist(), default=0) <= _SHORTEST_WAIT:
            return Belief(rates, rates)
        waits = _SHORTEST_WAIT + np.minimum(tally.attempts, 2 * math.sqrt(tally.reports))
        # Where channels outnumber users, a retry takes a user away from a good channel.
        channels, users = self.config.shape
        waits *= max(1, channels / max(users, 1))
        retried = tally.reports - tally.last_attempt > waits
        return Belief(rates, np.where(retried[:, None], 1.0, rates), retried)
