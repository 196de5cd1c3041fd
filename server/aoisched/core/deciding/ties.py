"""Ties that only the noise of an estimate has decided.

Where costs have stopped rising, as past the end of a table, waiting no longer lifts a user's score.
Among such users with equal stakes, whoever's estimate is luckiest would win for ever.
"""

import numpy as np

from aoisched.core.arrays import Bools, Floats, Ints
from aoisched.core.estimators.base import Belief
from aoisched.core.formulas.selection import Pair

REAL_DIFFERENCE = 2.5
"""In standard errors."""


def older_first(
    pairs: list[Pair], ages: Floats | Ints, stakes: Floats, belief: Belief, barred: Bools | None
) -> list[Pair]:
    """Gives each grant to the oldest waiting user that is equal to its holder, as far as is known.

    `stakes` is what a delivery is worth to each user, (N,), and 0 where that is still rising.
    """
    waiting = stakes > 0
    holders = [pair[1] for pair in pairs]
    tied = [position for position, is_level in enumerate(waiting[holders].tolist()) if is_level]
    waiting[holders] = False
    others = waiting.nonzero()[0]
    if not tied or not len(others):
        return pairs
    others = others[np.argsort(-ages[others], kind="stable")]
    users = np.array([holders[position] for position in tied])[:, None]
    fits = (stakes[others] == stakes[users]) & (ages[others] > ages[users])
    if not fits.any():
        return pairs
    channels = np.array([pairs[position][0] for position in tied])[:, None]
    if barred is not None:
        fits &= ~barred[channels, others]
    if belief.errors is not None:
        margins = np.hypot(belief.errors[channels, users], belief.errors[channels, others])
        leads = belief.rates[channels, users] - belief.rates[channels, others]
        fits &= leads <= REAL_DIFFERENCE * margins
    pairs = list(pairs)
    for row in np.argsort(ages[users[:, 0]], kind="stable").tolist():
        if fits[row, column := fits[row].argmax()]:
            channel, _, score = pairs[tied[row]]
            pairs[tied[row]] = channel, others.item(column), score
            fits[:, column] = False
    return pairs
