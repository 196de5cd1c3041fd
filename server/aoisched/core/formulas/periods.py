"""Finds the period behind the timestamps of a sensor that is polled now and then.

Of each sample two things are known: the *gap* from the sample seen before it, which is some whole
number of periods, and how long it stayed *quiet* afterwards, which is less than a period.
"""

import math

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.jit import routine

SHORTEST_PERIOD = 1.8
MOST_PERIODS_IN_A_GAP = 8
_LEAST_VARIANCE = 0.12
_STRAY_CHANCE = 0.05
"""That a gap has nothing to do with the period, as after a restart."""
_MOST_JITTER = 0.2
"""As a share of the period."""


@routine
def arrived(margin: float, spread: float) -> float:
    """The chance that a sample due so many epochs ago is there. It is close to a normal law."""
    return 1 / (1 + math.exp(min(-1.7 * margin / spread, 700.0)))


@routine
def best_period(
    gaps: Floats, quiets: Floats, guesses: tuple[float, float]
) -> tuple[float, float, float]:
    """The period, the variance of a gap around it, and its log likelihood ratio against chance.

    Each guess is a gap or a period.
    """
    usual_gap = silence = 0.0
    for i in range(len(gaps)):
        usual_gap += gaps[i] / len(gaps)
        silence += quiets[i]
    rate = len(gaps) / (len(gaps) + silence)
    at_random = len(gaps) * math.log(rate) + silence * math.log(max(1 - rate, 1e-9))

    best = likeliest = -math.inf
    found, found_variance = 0.0, 1.0
    for k in range(2 * MOST_PERIODS_IN_A_GAP):
        period, variance = _refined(gaps, _refined(gaps, guesses[k % 2] / (k // 2 + 1))[0])
        likelihood = _likelihood(gaps, quiets, usual_gap, period, variance)
        # A whole fraction of the period fits the same gaps. The longest claims the least.
        merit = likelihood + 0.5 * math.log(period)
        if merit > best:
            best, likeliest, found, found_variance = merit, likelihood, period, variance
    return found, found_variance, likeliest - at_random


@routine
def _likelihood(
    gaps: Floats, quiets: Floats, usual_gap: float, period: float, variance: float
) -> float:
    spread, total = math.sqrt(variance), 0.0
    if spread > _MOST_JITTER * period + 0.2 or period < SHORTEST_PERIOD:
        return -np.inf
    for i in range(len(gaps)):
        error = gaps[i] - periods_in(gaps[i], period) * period
        chance = math.exp(-error * error / (2 * variance)) * min(0.4 / spread, 1.0)
        chance *= arrived(period - quiets[i] - 0.5, spread)
        total += math.log(chance + _STRAY_CHANCE / (1 + usual_gap + quiets[i]))
    return total


@routine
def periods_in(gap: float, period: float) -> float:
    return max(float(np.rint(gap / period)), 1.0)


@routine
def _refined(gaps: Floats, guess: float) -> tuple[float, float]:
    """The period and the variance of the gaps that fit the guess."""
    guess = max(guess, SHORTEST_PERIOD)
    epochs, periods = 1e-6 * guess, 1e-6
    for gap in gaps:
        if _fits(gap, guess):
            epochs, periods = epochs + gap, periods + periods_in(gap, guess)
    period, squares, count = epochs / periods, 0.5, 0
    for gap in gaps:
        if _fits(gap, guess):
            error = gap - periods_in(gap, guess) * period
            squares, count = squares + error * error, count + 1
    return period, max(squares / max(count, 1), _LEAST_VARIANCE)


@routine
def _fits(gap: float, period: float) -> bool:
    return abs(gap - periods_in(gap, period) * period) <= 0.2 * period + 0.6
