"""The `link` estimator: a rate for each user on each channel, which follows drift.

    channel's rate   c_m  = (Σ_n s_mn + 1) / (Σ_n a_mn + 1)
    user's factor    f_n  = (Σ_m s_mn + K) / (Σ_m a_mn·c_m + K)
    link's rate      ρ̂_mn = (s_mn + K·min(1, c_m·f_n)) / (a_mn + K)

The attempts a and successes s fade with the half-life. Decisions are a little optimistic where
evidence is thin, so a link that looks bad is tried again as its evidence fades.
"""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from aoisched.core.arrays import Cube, Floats, IntMatrix, Matrix
from aoisched.core.beliefs.estimator import CLEAR_PRIOR, HEDGE, Estimate, Estimator
from aoisched.core.beliefs.outages import CLEAR, COUNTED
from aoisched.core.beliefs.tally import Tally
from aoisched.core.compiled import allocating_kernel, kernel, routine
from aoisched.core.limits import MAX_LINKS, check_limit
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import NOBODY, Evidence, is_answer

PRIOR_ATTEMPTS = 3.0
"""K: what the channel and the user have shown elsewhere counts as so many attempts."""
OPTIMISM = 0.4
"""In standard errors."""
SUCCESSES = 2


class LinkEstimator(Estimator):
    per_link = True
    default_half_life = 1_000.0
    STATE: ClassVar[Mapping[str, str]] = {"epoch": "", "counts": "kmn"}

    def __init__(self, config: Config, tally: Tally) -> None:
        super().__init__(config, tally)
        self._half_life = config.policy.half_life_epochs or self.default_half_life
        self.epoch = 0
        """The evidence is weighted as of this epoch."""
        self.counts = np.zeros((3, *config.shape))
        """The attempts, COUNTED and CLEAR, and the SUCCESSES."""

    @classmethod
    def check(cls, config: Config) -> None:
        channels, users = config.shape
        check_limit("estimator 'link': channels × users", channels * users, MAX_LINKS)

    @classmethod
    def footprint(cls, config: Config) -> int:
        return 64 * config.shape[0] * config.shape[1]

    def estimate(self, epoch: int, clear: bool = False) -> Estimate:
        found, weight = np.empty_like(self.counts), self._weight(max(epoch - 1 - self.epoch, 0))
        _estimate(self.counts, CLEAR if clear else COUNTED, weight, self.config.given_rates, found)
        return Estimate(found[0], found[1], found[2])

    def rates_of(self, rows: IntMatrix) -> Matrix:
        rates = np.zeros((len(rows), 2))
        _fill_rows(self.counts, self.config.given_rates, rows, rates)
        return rates

    def observe(self, evidence: Evidence, weights: Matrix) -> None:
        now = max(self.epoch, evidence.epoch)
        kept, fresh = self._weight(now - self.epoch), self._weight(now - evidence.epoch)
        _count(self.counts, kept, fresh, evidence.rows, weights)
        self.epoch = now

    def revise(self, pairs: IntMatrix, losses: Matrix) -> None:
        _revise(self.counts, pairs, losses)

    def _weight(self, epochs: int) -> float:
        return float(0.5 ** (epochs / self._half_life))

    def start_from_tally(self, epoch: int) -> None:
        """Shares each channel's counts among the users, as thin evidence."""
        tally, users = self.tally.channels, max(self.config.shape[1], 1)
        attempts = np.minimum(tally["trials"] / users, PRIOR_ATTEMPTS)
        self.counts[:] = attempts[:, None]
        self.counts[SUCCESSES] *= (tally["successes"] / np.maximum(tally["trials"], 1))[:, None]
        self.epoch = max(epoch - 1, 0)


@kernel
def _count(counts: Cube, kept: float, fresh: float, rows: IntMatrix, weights: Matrix) -> None:
    for kind in range(3):
        for m in range(counts.shape[1]):
            for n in range(counts.shape[2]):
                counts[kind, m, n] *= kept
    for i in range(len(rows)):
        m, n = rows[i, 0], rows[i, 1]
        if n != NOBODY:
            counts[COUNTED, m, n] += fresh * weights[i, COUNTED]
            counts[CLEAR, m, n] += fresh * weights[i, CLEAR]
            counts[SUCCESSES, m, n] += fresh * is_answer(rows[i, 2])


@kernel
def _revise(counts: Cube, pairs: IntMatrix, losses: Matrix) -> None:
    for i in range(len(pairs)):
        m, n = pairs[i, 0], pairs[i, 1]
        for kind in (COUNTED, CLEAR):
            counts[kind, m, n] = max(counts[kind, m, n] + losses[i, kind], counts[SUCCESSES, m, n])


@allocating_kernel
def _estimate(counts: Cube, kind: int, weight: float, given: Floats, out: Cube) -> None:
    """The rates, the hopes and the errors, from counts that have faded to `weight`."""
    attempts, successes = counts[kind], counts[SUCCESSES]
    channels, factors = np.empty(len(attempts)), np.empty(attempts.shape[1])
    _fill_channel_rates(counts, kind, weight, (1.0, 1.0), channels)
    for n in range(len(factors)):
        factors[n] = _user_factor(attempts, successes, weight, channels, n)
    for m in range(len(channels)):
        for n in range(len(factors)):
            tried = weight * attempts[m, n]
            rate = _link_rate(tried, weight * successes[m, n], channels[m] * factors[n])
            # As in Wilson's interval, a rate of 0 must not look certain.
            thinness = 1 / (tried + PRIOR_ATTEMPTS + 1)
            error = math.sqrt((rate + thinness) * max(1 - rate, 0.0) * thinness)
            out[0, m, n], out[1, m, n], out[2, m, n] = (
                rate,
                min(rate + OPTIMISM * error, 1.0),
                error,
            )
        if not np.isnan(given[m]):
            for n in range(len(factors)):
                out[0, m, n], out[1, m, n], out[2, m, n] = given[m], given[m], 0.0


@allocating_kernel
def _fill_rows(counts: Cube, given: Floats, rows: IntMatrix, out: Matrix) -> None:
    channels, successes = np.empty(counts.shape[1]), counts[SUCCESSES]
    for kind in range(2):
        attempts = counts[kind]
        _fill_channel_rates(counts, kind, 1.0, HEDGE, channels)
        for i in range(len(rows)):
            m, n = rows[i, 0], rows[i, 1]
            if not np.isnan(given[m]):
                out[i, kind] = given[m]
            elif n != NOBODY:
                prior = channels[m] * _user_factor(attempts, successes, 1.0, channels, n)
                out[i, kind] = _link_rate(attempts[m, n], successes[m, n], prior)


@routine
def _fill_channel_rates(
    counts: Cube, kind: int, weight: float, mean_prior: tuple[float, float], out: Floats
) -> None:
    attempts, successes = counts[kind], counts[SUCCESSES]
    prior = (CLEAR_PRIOR, CLEAR_PRIOR) if kind == CLEAR else mean_prior
    for m in range(len(out)):
        tried = heard = 0.0
        for n in range(attempts.shape[1]):
            tried, heard = tried + attempts[m, n], heard + successes[m, n]
        out[m] = (weight * heard + prior[0]) / (weight * tried + prior[1])


@routine
def _user_factor(
    attempts: Matrix, successes: Matrix, weight: float, channels: Floats, n: int
) -> float:
    expected = heard = 0.0
    for m in range(len(channels)):
        expected, heard = expected + attempts[m, n] * channels[m], heard + successes[m, n]
    return (weight * heard + PRIOR_ATTEMPTS) / (weight * expected + PRIOR_ATTEMPTS)


@routine
def _link_rate(attempts: float, successes: float, prior: float) -> float:
    return (successes + PRIOR_ATTEMPTS * min(prior, 1.0)) / (attempts + PRIOR_ATTEMPTS)
