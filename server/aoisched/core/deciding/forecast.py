"""Each user's age in an epoch whose predecessors have not been reported, and what a poll is worth.

An age is then a distribution. A planned transmission moves its chance of the mass to the age of the
sample that it would bring, and the rest grows older. With w(s) for the worth of a fresh delivery at
age s, and a for the age of the user's newest sample, a delivery is worth

    E[w(s)]                      where samples are fresh
    (E[√w(s)] − E[√w(a)])²       where they need not be

Both are w(s) when all is known and fresh. For linear costs the second is w(E[s − a]): it goes by
the age that a poll takes off, so a sample that may not be there yet is left for a later epoch.
A user that may be out is worth less, by `prospects.poll_worth`. All of this is with the index's w
at a typical rate. Each policy then reads its own w at the age that is worth as much.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from aoisched.core.arrays import Cube, Floats, IntMatrix, Ints, Matrix
from aoisched.core.beliefs.sampling import POSSIBILITIES
from aoisched.core.compiled import kernel, routine
from aoisched.core.deciding.prospects import BEST_REACH, LEAST_CHANCE, UP, poll_worth
from aoisched.core.formulas.index import denoised, rate_of
from aoisched.core.network.costs import Layout
from aoisched.core.policies.situation import RANK, SENIORITY, SHARE, STAKE, UNSERVED

TYPICAL_RATE = 0.85
REMEMBERED_GRANTS = 4
FRESH: Cube = np.empty((0, 2, POSSIBILITIES))
"""In place of the newest samples, where all are fresh."""

# Ages are those of the first open epoch, so a delivery after it has one below 1.
FORECAST = np.dtype(
    [
        ("arrived", "f8"),  # The chance that any of its grants on the air delivers.
        ("gain", "f8"),  # By how much they lower its mean age.
        ("count", "i8"),  # Of the cases in which one does, the latest last.
        ("ages", "i8", (REMEMBERED_GRANTS * POSSIBILITIES,)),
        ("chances", "f8", (REMEMBERED_GRANTS * POSSIBILITIES,)),
    ]
)
Forecast = Annotated[NDArray[Any], FORECAST, 1]
NOTHING_ON_THE_AIR: Forecast = np.zeros(1, FORECAST)
"""It stands for every user, and is only read."""


@kernel
def expect(
    forecast: Forecast,
    lengths: Ints,
    ages: Ints,
    wait: int,
    pairs: IntMatrix,
    rates: Matrix,
    chances: Matrix,
    newest: Cube,
) -> None:
    """The users transmit `wait` epochs after the first open one.

    `chances` has two for each pair: if nothing of its user's has arrived so far, and otherwise.
    If it is empty, both are the pair's rate.
    """
    step = POSSIBILITIES if len(newest) else 1
    for i in range(len(pairs)):
        m, n = pairs[i, 0], pairs[i, 1]
        own, rate = forecast[n], rate_of(rates, m, n)
        at_first, again = (chances[i, 0], chances[i, 1]) if len(chances) else (rate, rate)
        first = (1 - own.arrived) * at_first
        delivered = first + own.arrived * again
        own.arrived += first
        own.gain += delivered * (float(ages[n]) - own.gain + wait)
        for case in range(own.count):
            own.chances[case] *= 1 - again
        if own.count == REMEMBERED_GRANTS * step:
            # The earliest grant makes room, and counts as the one after it.
            own.count -= step
            for case in range(own.count):
                own.ages[case] = own.ages[case + step]
                own.chances[case] = own.chances[case + step] + own.chances[case] * (case < step)
        for j in range(step):
            age, chance = (newest[n, 0, j], newest[n, 1, j]) if len(newest) else (0.0, 1.0)
            own.ages[own.count] = min(int(age) - wait, ages[n], lengths[n])
            own.chances[own.count] = chance * delivered
            own.count += 1


@kernel
def look(
    forecast: Forecast,
    tables: Layout,
    typical_worth: Floats,
    own_worth: Floats,
    can_retry: bool,
    ages: Ints,
    wait: int,
    newest: Cube,
    presence: Matrix,
    like_ages: Ints,
    out: Matrix,
) -> None:
    """Fills in an `Outlook`. `presence` is from `Prospects`, or empty.

    A policy's `own_worth` counts on a retry in the next epoch, which makes it flat. Where that is
    far from true, noise would order the users, and so the index's w stands in for it.
    """
    all_costs, starts, lengths = tables
    for n in range(len(ages)):
        own, start, length = forecast[n if len(forecast) > 1 else 0], starts[n], lengths[n]
        table, costs = typical_worth[start : start + length], all_costs[start : start + length]
        policys = own_worth[start : start + length]
        age = min(min(ages[n], length) + wait, length)
        missed, served = max(1 - own.arrived, 0.0), _worth_if_served(own, table, wait)
        sure = worth = missed * table[age - 1] + served
        if len(newest):
            worth = _worth_of_sample(own, table, age, wait, newest[n])
        # Where costs have stopped rising, waiting no longer lifts a user above its equals.
        out[STAKE, n] = denoised(worth) * (age + 2 > length or costs[age + 1] == costs[age])
        doubted = table[age - 1]
        if len(presence) and worth > 0:
            doubted = poll_worth(presence[n], doubted, costs[min(age, length - 1)] - costs[0])
            worth *= (missed * doubted + served) / sure
        out[UNSERVED, n] = missed * doubted / (missed * doubted + served) if served else 1.0
        out[SENIORITY, n] = float(ages[n]) - own.gain + wait
        out[RANK, n] = -out[SENIORITY, n]

        like_ages[n], mean = _translated(worth, table, age, policys)
        if not can_retry or (len(presence) and presence[n, UP] < LEAST_CHANCE):
            mean = worth
        elif len(presence):
            # A flat w must not be scaled by a doubt that no choice of channel would escape.
            reach = presence[n, BEST_REACH]
            mean = _translated(worth * reach, table, age, policys)[1] / reach
        elif own.count and not len(newest):
            mean = missed * policys[age - 1] + _worth_if_served(own, policys, wait)
        whole = policys[like_ages[n] - 1]
        out[SHARE, n] = denoised(mean / whole) if whole else 1.0


@routine
def _worth_if_served(own: Any, table: Floats, wait: int) -> float:
    worth = 0.0
    for case in range(own.count):
        worth += own.chances[case] * table[min(own.ages[case] + wait, len(table)) - 1]
    return worth


@routine
def _worth_of_sample(own: Any, table: Floats, age: int, wait: int, newest: Matrix) -> float:
    root = max(1 - own.arrived, 0.0) * math.sqrt(table[age - 1])
    for case in range(own.count):
        root += own.chances[case] * math.sqrt(table[min(own.ages[case] + wait, age) - 1])
    for j in range(POSSIBILITIES):
        if newest[0, j] >= 1:
            root -= newest[1, j] * math.sqrt(table[int(min(newest[0, j], age)) - 1])
    return float(root * root) if root > 1e-9 * math.sqrt(table[age - 1]) else 0.0


@routine
def _translated(worth: float, table: Floats, age: int, other: Floats) -> tuple[int, float]:
    """The youngest age that is worth no less, or its own if nothing is lost; and what the `other`
    table has at the point, between two ages, where this one has that worth."""
    if worth >= table[age - 1] * (1 - 1e-11):
        return age, other[age - 1]
    low, high = 1, age
    while low < high:
        middle = (low + high) // 2
        is_enough = table[middle - 1] >= worth * (1 - 1e-11)
        low, high = (low, middle) if is_enough else (middle + 1, high)
    below, other_below = (table[low - 2], other[low - 2]) if low > 1 else (0.0, 0.0)
    part = (worth - below) / (table[low - 1] - below) if worth else 0.0
    return low, other_below + part * (other[low - 1] - other_below)
