"""Whether the recent epochs meet a target, by a cumulative sum (CUSUM) of the excess over it.

With age s, each epoch adds [s > D] − ε to the sum of a deadline (D, ε), and s/A − 1 to that of a
mean A. The sum never falls below 0. The target is missed from the moment that the sum reaches a
threshold, and met from the moment that it is back at 0. In between the verdict stands, so it does
not flap. While a target is missed the sum stops at half the threshold, so that the recovery from a
long outage takes no longer than that from a short one.
"""

import enum
import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from aoisched.jit import routine


class TargetState(enum.IntEnum):
    """The numbers are those of the API."""

    NONE = 0
    MET = 1
    MISSED = 2
    UNDECIDED = 3


_MET, _MISSED, _UNDECIDED = map(int, (TargetState.MET, TargetState.MISSED, TargetState.UNDECIDED))

TEST = np.dtype(
    [
        ("epochs", "f8"),  # Those that it has seen.
        ("excess", "f8"),  # The cumulative sum.
        ("verdict", "i8"),  # MET or MISSED, and 0 before the first of them.
    ]
)
Tests = Annotated[NDArray[Any], TEST, 2]
"""(N, 2): each user's test of its deadline, and that of its mean."""

# A share ε of late epochs is ruled out at the 95% level by 3/ε epochs with none.
_RULE_OF_THREE = 3.0
_LEAST_LIMITS = 5.0
"""A target is not called met before so many times its D or A have passed."""
_MEAN_THRESHOLD = 50.0
"""Times A + 1. A user that falls silent reaches it after about 11·A epochs."""


@routine
def _deadline_threshold(max_age: int) -> float:
    """In late epochs. It grows with D, because one run of losses makes more of them late."""
    return 24 + max_age + 10 * math.sqrt(max_age)


@routine
def judge_deadline(test: Any, first: int, last: int, max_age: int, late_share: float) -> None:
    """Takes the epochs in which the age rose from `first` to `last`."""
    on_time = max(min(last, max_age) - first + 1, 0)
    late = last - first + 1 - on_time
    _fall(test, on_time, on_time * late_share, _RULE_OF_THREE / late_share, max_age)
    _rise(test, late, late * (1 - late_share), _deadline_threshold(max_age))


@routine
def judge_mean(test: Any, first: int, last: int, mean_age: float) -> None:
    """Takes the epochs in which the age rose from `first` to `last`."""
    below = max(min(last, int(mean_age)) - first + 1, 0)
    above = last - first + 1 - below
    _fall(test, below, below * (1 - (first + (below - 1) / 2) / mean_age), 100.0, mean_age)
    excess = above * ((last - (above - 1) / 2) / mean_age - 1)
    _rise(test, above, excess, _MEAN_THRESHOLD * (mean_age + 1))


@routine
def _fall(test: Any, epochs: int, credit: float, least_epochs: float, limit: float) -> None:
    test.epochs += epochs
    test.excess = max(test.excess - credit, 0.0)
    if epochs and not test.excess and test.epochs >= max(least_epochs, _LEAST_LIMITS * limit):
        test.verdict = _MET


@routine
def _rise(test: Any, epochs: int, excess: float, threshold: float) -> None:
    test.epochs += epochs
    test.excess += excess
    if test.excess >= threshold or test.verdict == _MISSED:
        test.excess, test.verdict = min(test.excess, threshold / 2), _MISSED


@routine
def state_of(tests: Any, has_deadline: bool, has_mean: bool) -> int:
    """A user's TargetState, from its two tests."""
    if not (has_deadline or has_mean):
        return 0
    deadline = tests[0].verdict if has_deadline else _MET
    mean = tests[1].verdict if has_mean else _MET
    if deadline == _MISSED or mean == _MISSED:
        return _MISSED
    return _MET if deadline and mean else _UNDECIDED
