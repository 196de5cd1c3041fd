"""Notices that a success rate has jumped, long before a fading average would show it.

Each link and each channel has two CUSUM statistics, for a fall and for a rise. They add up the log
likelihood ratio between "the rate has moved half the way to 0 (or to 1)" and "the
estimate is right", and never go below 0.
"""

import math

import numpy as np

from aoisched.core.arrays import Floats, Ints

LINK_ALARM = 7.0
CHANNEL_ALARM = 12.0
# A link's surprises beyond this are put down to the link, so it takes several to accuse a channel.
LINK_SHARE = 4.0

_LEAST_CHANCE = 0.04
_CONTRADICTION = math.log(2)


def surprises(expected_rates: Floats, delivered: Ints) -> Floats:
    """The log likelihood ratio of each outcome, in favour of a jump in its own direction."""
    chances = np.maximum(np.abs(expected_rates + delivered - 1), _LEAST_CHANCE)
    return np.log(0.5 / chances + 0.5)


def accumulate(statistics: Floats, toward: Ints, amounts: Floats) -> Floats:
    """Adds to the statistics at the flat places `toward`, and returns their new values.

    The last axis is (fall, rise). An outcome that speaks for one speaks against the other.
    """
    flat, away = statistics.reshape(-1), toward ^ 1
    flat[away] = np.maximum(flat[away] - _CONTRADICTION, 0.0)
    flat[toward] = raised = flat[toward] + amounts
    return raised
