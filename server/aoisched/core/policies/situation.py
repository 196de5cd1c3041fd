"""All that a policy may decide by."""

from dataclasses import dataclass

import numpy as np

from aoisched.core.arrays import Floats, Ints, Matrix
from aoisched.core.beliefs.tally import Tally
from aoisched.core.compiled import kernel
from aoisched.core.formulas.index import denoised, rate_of

# The rows of an outlook's figures.
SHARE = 0
SENIORITY = 1
"""The true age, or its mean."""
STAKE = 2
"""The worth of a delivery, outages aside, where waiting no longer raises it; otherwise 0."""
UNSERVED = 3
"""How much of that worth lies in the case that none of the user's grants on the air delivers."""
RANK = 4
"""Less for a user that wins ties."""


@dataclass(slots=True)
class Outlook:
    """The users as a policy sees them: a poll is as good as SHARE of a delivery at these ages."""

    ages: Ints
    """None is past the end of its table."""
    figures: Matrix


@dataclass(slots=True)
class Situation:
    """There is at least one user and one channel."""

    outlook: Outlook
    oldest_first: Ints
    """The order in which users win ties."""
    rates: Matrix
    """(M, 1) or (M, N), and 1 where it is time to try again."""
    reach: Matrix
    """The chance that channel and link are up, (M, N). Empty where losses have no memory."""
    costs: Floats
    """τ, and ∞ for a channel that is unavailable."""
    charges: Floats
    """What a grant costs each user's budget, and ∞ for a user that can have none."""
    retried: list[int]
    """The channels that are taken to be perfect until they are tried again."""
    lasting_rates: Matrix
    lasting_reach: Matrix
    """These two leave out the retries."""
    tally: Tally

    def scores(self, gains: Matrix) -> Matrix:
        """From ρ·w at the outlook's ages, (M, N), to what each pair is worth net. In place."""
        _net(gains, self.outlook.figures, self.reach, self.costs, self.charges)
        return gains

    def gains(self, worth: Floats, starts: Ints) -> Matrix:
        """ρ·w, for a w that is laid out like the cost tables."""
        gains = np.empty((len(self.costs), len(starts)))
        _fill_gains(worth, starts, self.outlook.ages, self.rates, gains)
        return gains


@kernel
def _fill_gains(worth: Floats, starts: Ints, ages: Ints, rates: Matrix, gains: Matrix) -> None:
    for n in range(len(ages)):
        gains[0, n] = worth[starts[n] + ages[n] - 1]
    for m in range(len(rates) - 1, -1, -1):
        for n in range(len(ages)):
            gains[m, n] = gains[0, n] * rate_of(rates, m, n)


@kernel
def _net(gains: Matrix, figures: Matrix, reach: Matrix, costs: Floats, charges: Floats) -> None:
    for m in range(len(gains)):
        cost = denoised(costs[m]) if costs[m] < np.inf else np.inf
        if len(reach):
            for n in range(len(charges)):
                gains[m, n] *= reach[m, n]
        for n in range(len(charges)):
            gains[m, n] = denoised(gains[m, n] * figures[SHARE, n]) - cost - charges[n]
