"""One epoch's grants, while they are being chosen."""

from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import Floats, Ints
from aoisched.core.formulas.selection import Pairs
from aoisched.jit import routine


class Matching(NamedTuple):
    pairs: Pairs
    """It has a row for each transmission that the epoch allows."""
    scores: Floats
    count: Ints
    """One number, of the rows that are filled."""
    costs: Floats
    """What it costs to use each channel. It is ∞ if the channel is unavailable or taken."""
    charges: Floats
    """What a grant costs each user's budget. It is ∞ if the user can have none, or has one."""
    floor: float


@routine
def has_room(matching: Matching) -> bool:
    return bool(matching.count[0] < len(matching.pairs))


@routine
def pays(matching: Matching, m: int, n: int, gain: float) -> bool:
    return bool(gain - matching.costs[m] - matching.charges[n] > matching.floor)


@routine
def grant(matching: Matching, m: int, n: int, gain: float) -> None:
    record(matching, m, n, gain - matching.costs[m] - matching.charges[n])


@routine
def record(matching: Matching, m: int, n: int, score: float) -> None:
    place = matching.count[0]
    matching.pairs[place, 0], matching.pairs[place, 1], matching.scores[place] = m, n, score
    matching.costs[m] = matching.charges[n] = np.inf
    matching.count[0] += 1
