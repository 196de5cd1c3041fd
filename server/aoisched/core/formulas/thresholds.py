"""When a user with an age target must be tried, if it had the radio to itself.

After a delivery it waits until the age θ. From then on it is tried every g epochs until it is
heard. A retry can wait for the outcome of the try before it if that comes back soon enough, after
F epochs. Otherwise g = θ, and the tries are evenly spaced. With the success rate ρ, the deliveries
are then c = θ + g·(1 − ρ)/ρ epochs apart on average, and the tries take 1/(ρ·c) of a channel.
"""

import math
from typing import NamedTuple

from aoisched.jit import routine


class Threshold(NamedTuple):
    age: float
    """θ."""
    spacing: float
    """g. Below the epochs from one chance to transmit to the next, the target cannot be met."""
    cycle: float
    """c."""


@routine
def for_deadline(deadline: float, late_share: float, rate: float, feedback: float) -> Threshold:
    """With k tries up to the deadline D, the late share is (1 − ρ)^k·g/(ρ·c)."""
    tries = max(math.log(late_share) / math.log1p(-rate), 1.0)
    for _ in range(4):  # A long cycle has fewer deadlines to miss, and so needs fewer tries.
        spacing = min(feedback, deadline / tries)
        age = deadline - (tries - 1) * spacing
        retrying = spacing * (1 - rate) / rate
        misses = late_share * rate * (age + retrying) / spacing
        tries = max(math.log(misses) / math.log1p(-rate), 1.0)
    # A generous share lets even the first try come after the deadline.
    late_start = deadline / (1 - late_share) - retrying
    age = late_start if late_start > deadline else age
    if spacing == feedback:  # The first try can only come in a whole epoch.
        age = max(math.floor(age), 1.0)
    return Threshold(age, spacing, age + retrying)


@routine
def for_mean(mean_age: float, rate: float, feedback: float) -> Threshold:
    """The mean age is (c + 1)/2 + V/(2c), where V = g²·(1 − ρ)/ρ² is the variance of a cycle."""
    twice = max(2 * mean_age - 1, 1e-9)
    spacing = min(feedback, twice * rate / (2 - rate))
    variance = spacing * spacing * (1 - rate) / (rate * rate)
    cycle = (twice + math.sqrt(max(twice * twice - 4 * variance, 0.0))) / 2
    return Threshold(cycle - spacing * (1 - rate) / rate, spacing, cycle)
