"""One epoch's grants, while they are being chosen."""

from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import Flags, Floats, Ints
from aoisched.core.formulas.selection import Pairs
from aoisched.core.formulas.spectrum import Spectrum, is_free, occupy
from aoisched.jit import routine


class Matching(NamedTuple):
    pairs: Pairs
    """It has a row for each transmission that the epoch allows."""
    scores: Floats
    filled: Ints
    """One number, of the rows that are filled."""
    costs: Floats
    """Each channel's τ. It is ∞ if the channel is unavailable or overlaps a grant."""
    charges: Floats
    """What a grant costs each user's budget. It is ∞ if the user can have none, or has one."""
    is_used: Flags
    """For each block."""
    spectrum: Spectrum
    floor: float


@routine
def begin_matching(matching: Matching, costs: Floats, unavailable: Flags) -> bool:
    """`unavailable` has the channels and then the users. It returns whether anyone can transmit."""
    has_channel = has_user = False
    for m in range(len(costs)):
        matching.costs[m] = np.inf if unavailable[m] else costs[m]
        has_channel |= not unavailable[m]
    for n in range(len(matching.charges)):
        matching.charges[n] = np.inf if unavailable[len(costs) + n] else 0.0
        has_user |= not unavailable[len(costs) + n]
    for block in range(len(matching.is_used)):
        matching.is_used[block] = False
    return has_channel and has_user


@routine
def has_room(matching: Matching) -> bool:
    return bool(matching.filled[0] < len(matching.pairs))


@routine
def pays(matching: Matching, m: int, n: int, gain: float) -> bool:
    return bool(gain - matching.costs[m] - matching.charges[n] > matching.floor)


@routine
def grant(matching: Matching, m: int, n: int, gain: float) -> None:
    record(matching, m, n, gain - matching.costs[m] - matching.charges[n])


@routine
def record(matching: Matching, m: int, n: int, score: float) -> None:
    place = matching.filled[0]
    matching.pairs[place, 0], matching.pairs[place, 1], matching.scores[place] = m, n, score
    matching.costs[m] = matching.charges[n] = np.inf
    matching.filled[0] += 1
    if matching.spectrum.has_overlaps:
        occupy(matching.spectrum, m, matching.is_used)
        for other in range(len(matching.costs)):
            if matching.costs[other] < np.inf and not is_free(
                matching.spectrum, other, matching.is_used
            ):
                matching.costs[other] = np.inf
