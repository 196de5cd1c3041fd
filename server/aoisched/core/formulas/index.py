"""The analytic Whittle index ν(s), for one arm and for all pairs at once.

index_table([1, 2, 3, 4, 5], success_rate=0.5, transmission_cost=1)
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from aoisched.core.arrays import Floats, Ints, Matrix
from aoisched.core.network.costs import CostTables, Layout
from aoisched.jit import allocating_kernel, allocating_routine, kernel, routine

Number = TypeVar("Number", float, Floats)

_USERS_AT_ONCE = 96
_PADDING = 8
"""Rows a round number of bytes apart would push each other out of the processor's cache."""
_NEGLIGIBLE = 1e-15


def index_table(
    holding_costs: Sequence[float] | Floats, success_rate: float, transmission_cost: float
) -> Floats:
    """ν(s) = ρ·w(s) − τ for s = 1…S."""
    worth = worth_tables(CostTables.of([holding_costs]), success_rate)
    return success_rate * worth - transmission_cost


def current_indices(tables: CostTables, ages: Ints, rates: Matrix, costs: Floats) -> Matrix:
    """The paper's Ω[m, n] = ν_mn(s_n), rounded as the policies round it."""
    gains, rates = np.empty((len(costs), len(tables))), np.array(rates, dtype=float, order="C")
    _index_gains(
        tables.layout, worth_tables(tables, 1), np.minimum(ages, tables.lengths), rates, gains
    )
    return denoised(gains) - denoised(costs)[:, None]


def worth_tables(tables: CostTables, success_rate: float) -> Floats:
    """w(s) = s·G(s + 1) − H(s), the worth of a sure delivery, for every entry of every table."""
    worth = np.empty_like(tables.costs)
    _fill_worth(tables.layout, float(success_rate), worth)
    return worth


@kernel
def _fill_worth(tables: Layout, rate: float, worth: Floats) -> None:
    """Every term that is summed is at least 0, so a flat table gives exactly 0."""
    costs, starts, lengths = tables
    for n in range(len(starts)):
        first, last = starts[n], starts[n] + lengths[n] - 1
        sure = 0.0  # s·h(s + 1) − H(s)
        for at in range(first, last + 1):
            sure += (at - first + 1) * (costs[min(at + 1, last)] - costs[at])
            worth[at] = sure
        later = 0.0  # G(s + 1) − h(s + 1)
        for at in range(last - 2, first - 1, -1):
            later = (1 - rate) * (costs[at + 2] - costs[at + 1] + later)
            worth[at] += (at - first + 1) * later


@allocating_kernel
def _index_gains(
    tables: Layout, sure_worth: Floats, ages: Ints, rates: Matrix, out: Matrix
) -> None:
    index_gains(tables, sure_worth, ages, rates, out)


@allocating_routine
def index_gains(tables: Layout, sure_worth: Floats, ages: Ints, rates: Matrix, out: Matrix) -> None:
    """ν_mn(s_n) + τ_m, (M, N), at capped ages and for rates of (M, 1) or (M, N).

    With Δ(k) = h(k + 1) − h(k), and `sure_worth` for w at ρ = 1, it is a polynomial in 1 − ρ:

        ν(s) + τ = ρ·(sure_worth(s) + s·Σ_{j≥1} (1 − ρ)^j·Δ(s + j))
    """
    work, depths = np.empty((2, _USERS_AT_ONCE)), np.empty(len(out), np.int64)
    for first in range(0, len(ages), _USERS_AT_ONCE):
        stop = min(first + _USERS_AT_ONCE, len(ages))
        longest, tolerance = _reach_of_series(tables, sure_worth, ages, first, stop)
        deepest = _fill_depths(rates, first, stop, longest, tolerance, depths)
        terms = np.empty((deepest + 3, _USERS_AT_ONCE + _PADDING))
        _fill_terms(tables, sure_worth, ages, first, stop, terms)
        _fill_gains(terms, depths, rates, first, stop, work, out)


@routine
def _fill_depths(
    rates: Matrix, first: int, stop: int, longest: int, tolerance: float, depths: Ints
) -> int:
    """How many terms count on each channel. It returns the most."""
    deepest = 1
    for m in range(len(rates)):
        worst = 0.0
        for rate in rates[m][first:stop] if rates.shape[1] > 1 else rates[m]:
            worst = max(worst, 1 - rate)
        needed = math.log(tolerance) / math.log(worst) + 1 if worst < 1 else longest
        depths[m] = int(needed) if needed < longest else longest
        deepest = max(deepest, depths[m])
    return deepest


@routine
def _fill_terms(
    tables: Layout, sure_worth: Floats, ages: Ints, first: int, stop: int, terms: Matrix
) -> None:
    """A column for each user."""
    all_costs, starts, lengths = tables
    for i in range(stop - first):
        age, start = ages[first + i], starts[first + i]
        costs = all_costs[start + age - 1 : start + lengths[first + i]]
        terms[0, i] = sure_worth[start + age - 1]
        for j in range(1, len(terms)):
            terms[j, i] = age * (costs[j + 1] - costs[j]) if j + 1 < len(costs) else 0.0


@routine
def _fill_gains(
    terms: Matrix, depths: Ints, rates: Matrix, first: int, stop: int, work: Matrix, out: Matrix
) -> None:
    losses, total = work[0][: stop - first], work[1][: stop - first]
    for m in range(len(out)):
        gains, own = out[m][first:stop], rates[m][first:stop]
        for i in range(len(gains)):
            gains[i] = own[i] if rates.shape[1] > 1 else rates[m, 0]
            losses[i] = 1 - gains[i]
        _evaluate(terms, depths[m], losses, total)
        for i in range(len(gains)):
            gains[i] *= total[i]


@routine
def _evaluate(terms: Matrix, depth: int, at: Floats, out: Floats) -> None:
    """Each column's polynomial, by Horner's rule. Four terms a pass keep the sums in registers."""
    for i in range(len(out)):
        out[i] = 0.0
    for j in range((depth - 1) // 4 * 4, -1, -4):
        a, b, c, d = terms[j + 3], terms[j + 2], terms[j + 1], terms[j]
        for i in range(len(out)):
            out[i] = (((out[i] * at[i] + a[i]) * at[i] + b[i]) * at[i] + c[i]) * at[i] + d[i]


@routine
def _reach_of_series(
    tables: Layout, sure_worth: Floats, ages: Ints, first: int, stop: int
) -> tuple[int, float]:
    """The most terms that these users have, and the (1 − ρ)^j from which on none of them counts."""
    costs, starts, lengths = tables
    longest, tolerance = 1, _NEGLIGIBLE
    for n in range(first, stop):
        at, left = starts[n] + ages[n] - 1, lengths[n] - ages[n]
        longest = max(longest, left)
        rest = ages[n] * (costs[at + left] - costs[at])
        if rest * tolerance > _NEGLIGIBLE * sure_worth[at]:
            tolerance = _NEGLIGIBLE * sure_worth[at] / rest
    return longest, tolerance


@routine
def rate_of(rates: Matrix, m: int, n: int) -> float:
    """A link's, from rates of (M, 1) or (M, N)."""
    return float(rates[m, n if rates.shape[1] > 1 else 0])


@routine
def denoised(value: Number) -> Number:
    """Rounded to 12 digits by Veltkamp's split, so that the order of a sum decides no tie."""
    scaled = value * 4097.0
    return scaled - (scaled - value)
