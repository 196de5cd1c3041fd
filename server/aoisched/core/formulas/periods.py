"""Finds the period behind the timestamps of a sensor that is polled now and then.

Of each sample two things are known: the *gap* from the sample seen before it, which is some whole
number of periods, and how long it stayed *quiet* afterwards, which is less than a period. Many
users are fitted at once: arrays are (users, candidates, samples).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from aoisched.core.arrays import Bools, Floats

SHORTEST_PERIOD = 1.8
MOST_PERIODS_IN_A_GAP = 8
_LEAST_VARIANCE = 0.12
_STRAY_CHANCE = 0.05
"""That a gap has nothing to do with the period, as after a restart."""
_MOST_JITTER = 0.2
"""As a share of the period."""


class Fit(NamedTuple):
    periods: Floats
    variances: Floats
    """Of a gap around its whole number of periods."""
    evidence: Floats
    """The log likelihood ratio against samples at random times."""


def arrived(margins: Floats, spreads: Floats) -> Floats:
    """The chance that a sample due so many epochs ago is there. It is close to a normal law."""
    chances: Floats = expit(1.7 * margins / spreads)
    return chances


def best_periods(gaps: Floats, quiets: Floats, known: Bools, guesses: Floats) -> Fit:
    """The first three are (users, samples). `guesses`, (users, any), are gaps or periods."""
    divisors = np.arange(1, MOST_PERIODS_IN_A_GAP + 1)
    periods = (guesses[:, None] / divisors[:, None]).reshape(len(gaps), -1, 1)
    at_random = _random_likelihood(quiets, known)
    usual_gaps = (gaps * known).sum(1) / known.sum(1)
    gaps, quiets, known = gaps[:, None], quiets[:, None], known[:, None]

    for _ in range(2):
        periods = np.maximum(periods, SHORTEST_PERIOD)
        counts = np.maximum(np.rint(gaps / periods), 1.0)
        fitting = known & (np.abs(gaps - counts * periods) <= 0.2 * periods + 0.6)
        periods = (_sum(gaps * fitting) + 1e-6 * periods) / (_sum(counts * fitting) + 1e-6)
    squares = np.square(gaps - counts * periods)
    variances = (_sum(squares * fitting) + 0.5) / np.maximum(_sum(fitting), 1)
    variances = np.maximum(variances, _LEAST_VARIANCE)
    spreads = np.sqrt(variances)

    chances = np.exp(squares / (-2 * variances)) * np.minimum(0.4 / spreads, 1.0)
    chances *= arrived(periods - quiets - 0.5, spreads)
    chances += _STRAY_CHANCE / (1 + usual_gaps[:, None, None] + quiets)
    likelihoods = _sum(np.log(chances) * known)
    likelihoods[(spreads > _MOST_JITTER * periods + 0.2) | (periods < SHORTEST_PERIOD)] = -np.inf
    # A whole fraction of the period fits the same gaps. The longest claims the least.
    best = (likelihoods + 0.5 * np.log(periods)).argmax(axis=1)[:, 0]
    chosen = np.arange(len(best)), best, 0
    return Fit(periods[chosen], variances[chosen], likelihoods[chosen] - at_random)


def _random_likelihood(quiets: Floats, known: Bools) -> Floats:
    """If every epoch had the same chance of a sample."""
    hits, misses = known.sum(1), (quiets * known).sum(1)
    rates = hits / (hits + misses)
    likelihoods: Floats = hits * np.log(rates) + misses * np.log(np.maximum(1 - rates, 1e-9))
    return likelihoods


def _sum(values: Floats | Bools) -> Floats:
    total: Floats = np.add.reduce(values, axis=2, keepdims=True, dtype=np.float64)
    return total
