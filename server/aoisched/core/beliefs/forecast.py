"""Each user's age in an epoch whose predecessors have not been reported, and what a grant is worth.

An age is then a distribution. A planned transmission with the rate ρ̂ moves that share of the mass
to the age of the sample that it would bring, and the rest grows older. With w(s) for the worth of a
fresh delivery at age s, and a for the age of the user's newest sample, a delivery is worth

    E[w(s)]                      where samples are fresh
    (E[√w(s)] − E[√w(a)])²       where they need not be

Both are w(s) when all is known and fresh. For linear costs the second is w(E[s − a]): it goes by
the age that a poll takes off, so a sample that may not be there yet is left for a later epoch.
The second is taken with the index's w. Any other w is then read at the age that is worth as much.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import Floats, Ints
from aoisched.core.beliefs.ages import Ages
from aoisched.core.formulas.index import denoised, worth_tables
from aoisched.core.network.costs import CostTables

TYPICAL_RATE = 0.85
REMEMBERED_GRANTS = 4


class Outlook(NamedTuple):
    """The users' ages as a policy sees them."""

    worth: Callable[[Floats], Floats]
    """From a policy's own w, laid out like the cost tables, to the worth of a delivery, (N,)."""
    ages: Ages
    """For a policy whose w depends on the channel: a delivery is as good as one at these ages,"""
    shares: Floats | None
    """times these. None if all are 1."""
    seniority: Floats | Ints
    """The true ages, or their means. Ties go by them."""

    @classmethod
    def known(cls, ages: Ages) -> "Outlook":
        return cls(lambda table: table[ages.positions], ages, None, ages.actual)


class Possibilities(NamedTuple):
    """A few ages for each user, and their chances. Both are (count, users)."""

    ages: Ints
    chances: Floats


class Scale:
    """The index's w at a typical rate, and the way back from a worth to an age."""

    def __init__(self, tables: CostTables) -> None:
        self.tables = tables
        self.worth = worth_tables(tables, TYPICAL_RATE)
        self.roots = np.sqrt(np.abs(self.worth))
        self._users = np.arange(len(tables))
        # Complex numbers sort by their real part first, so one search serves all users.
        self._keys = self._users.repeat(tables.lengths) + 1j * self.worth

    def reaching(self, worth: Floats) -> tuple[Ages, Floats]:
        """The youngest ages at which w is no less, and the share of it that is."""
        places = self._keys.searchsorted(self._users + worth * (1j * (1 - 1e-11)))
        ages = Ages(self.tables, places - self.tables.before_starts)
        return ages, denoised(worth / np.maximum(self.worth.take(ages.positions), 1e-300))


class Forecast:
    """It starts from the ages in the books. `wait` counts the epochs from there."""

    def __init__(self, scale: Scale, ages: Ages, possibilities: int) -> None:
        """A planned delivery leads to so many `possibilities`."""
        self._scale = scale
        self._step = possibilities
        # As of a wait of 0. Row 0 is the case that nothing arrives, and the last is the latest.
        self._ages = ages.capped[None]
        self._chances = np.ones(self._ages.shape)
        self._means = ages.actual.astype(np.float64)

    def expect(self, wait: int, users: Ints, rates: Floats, newest: Possibilities | None) -> None:
        """The users transmit after that wait. Without `newest`, their samples are fresh."""
        step, misses = self._step, 1.0 - rates
        if len(self._ages) == 1:
            self._ages = self._ages.repeat(1 + REMEMBERED_GRANTS * step, axis=0)
            self._chances = np.zeros(self._ages.shape)
            self._chances[0] = 1.0
        ages, chances = self._ages.take(users, 1), self._chances.take(users, 1)
        chances *= misses
        # The earliest grant makes room, and counts as the one after it.
        chances[1 + step : 1 + 2 * step] += chances[1 : 1 + step]
        ages[1:-step], chances[1:-step] = ages[1 + step :], chances[1 + step :]
        if newest is None:
            ages[-1], chances[-1] = -wait, rates
        else:
            ages[-step:] = np.minimum(newest.ages.take(users, 1) - wait, ages[0])
            chances[-step:] = newest.chances.take(users, 1) * rates
        self._ages[:, users], self._chances[:, users] = ages, chances
        self._means[users] = self._means.take(users) * misses - wait * rates

    def outlook(self, wait: int, newest: Possibilities | None) -> Outlook:
        scale, tables, ages = self._scale, self._scale.tables, self._ages + wait
        if newest is None:
            worth = partial(_mean, Ages(tables, ages).positions, self._chances)
            like, shares = scale.reaching(worth(scale.worth))
        else:
            samples = np.minimum(newest.ages, ages[0])
            places = Ages(tables, np.vstack([ages, np.maximum(samples, 1)])).positions
            chances = np.vstack([self._chances, -newest.chances * (samples > 0)])
            roots = np.add.reduce(scale.roots.take(places) * chances)
            like, shares = scale.reaching(np.square(np.maximum(roots, 0.0)))
            worth = partial(_mean, like.positions[None], shares)
        return Outlook(worth, like, shares, self._means + wait)


def _mean(places: Ints, chances: Floats, table: Floats) -> Floats:
    total: Floats = np.add.reduce(table.take(places) * chances)
    return total
