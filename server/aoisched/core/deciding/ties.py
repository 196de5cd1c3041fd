"""Ties that only the noise of a belief has decided.

Where costs have stopped rising, as past the end of a table, waiting no longer lifts a user's score.
Among such users with equal stakes, whoever's estimate is luckiest would win for ever.
"""

import math

from aoisched.core.arrays import Floats, IntMatrix, Ints, Matrix
from aoisched.core.compiled import kernel
from aoisched.core.deciding.prospects import poll_gain
from aoisched.core.policies.situation import SENIORITY, STAKE

REAL_DIFFERENCE = 2.5
"""In standard errors of a rate."""


@kernel
def older_first(
    pairs: IntMatrix,
    scores: Matrix,
    order: Ints,
    outlook: Matrix,
    rates: Matrix,
    errors: Matrix,
    presence: Matrix,
    reach: Matrix,
    charges: Floats,
) -> None:
    """Gives each grant to the oldest waiting user that is equal to its holder, as far as is known.

    Under outages it must also be likely to take off more age. The youngest holder gives way first.
    `errors`, `presence` and `reach` may be empty. It uses up the outlook's stakes.
    """
    stakes, ages = outlook[STAKE], outlook[SENIORITY]
    for i in range(len(pairs)):
        stakes[pairs[i, 1]] *= -1  # That marks the holders.
    for holder in order[::-1]:
        stake = -stakes[holder]
        if not stake > 0:  # It holds no grant, or waiting still lifts it.
            continue
        i = 0
        while pairs[i, 1] != holder:
            i += 1
        m = pairs[i, 0]
        for n in order:
            if ages[n] <= ages[holder]:
                break
            if stakes[n] != stake or scores[m, n] == -math.inf or charges[n] > charges[holder]:
                continue
            if len(errors):
                margin = REAL_DIFFERENCE * math.hypot(errors[m, holder], errors[m, n])
                if rates[m, holder] - rates[m, n] > margin:
                    continue
            if len(presence):
                own = reach[m, holder] * poll_gain(presence[holder], ages[holder], 1.0)
                if reach[m, n] * poll_gain(presence[n], ages[n], 1.0) <= own:
                    continue
            pairs[i, 1], stakes[n] = n, 0.0
            break
