"""The analytic Whittle index ν(s), for one arm and for all pairs at once.

index_table([1, 2, 3, 4, 5], success_rate=0.5, transmission_cost=1)
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from scipy.linalg.lapack import dtbtrs

from aoisched.core.arrays import Floats, Ints
from aoisched.core.beliefs.ages import Ages
from aoisched.core.network.costs import CostTables

_NOISE_BITS = 12
_HALF_NOISE = np.int64(1 << (_NOISE_BITS - 1))
_KEPT_BITS = np.int64(-1 << _NOISE_BITS)


def index_table(
    holding_costs: Sequence[float] | Floats, success_rate: float, transmission_cost: float
) -> Floats:
    """ν(s) = ρ·(s·G(s + 1) − H(s)) − τ for s = 1…S, where G(s) = ρ·h(s) + (1 − ρ)·G(s + 1)."""
    costs = np.asarray(holding_costs, dtype=np.float64)
    backwards = accumulate(
        costs[:0:-1].tolist(),
        lambda later, cost: success_rate * cost + (1 - success_rate) * later,
        initial=float(costs[-1]),
    )
    cost_at_delivery: Floats = np.array(list(backwards))[::-1]
    ages = np.arange(1, len(costs) + 1)
    worth: Floats = ages * cost_at_delivery - np.cumsum(costs)
    return success_rate * worth - transmission_cost


def worth_tables(tables: CostTables, success_rate: float) -> Floats:
    """w(s) = s·G(s + 1) − H(s) = (ν(s) + τ)/ρ for every entry of every table."""
    # Back-substitutes R(s) = Δ(s) + (1 − ρ)·R(s + 1), which is G(s + 1) − h(s).
    bands = np.ones((2, len(tables.costs)))
    bands[0] = success_rate - 1
    bands[0, tables.starts] = 0
    rises = tables.rises()
    ahead: Floats = dtbtrs(bands, rises[:, None])[0][:, 0]
    return tables.sure_worth() + tables.entry_ages() * (ahead - rises)


def denoised(values: Floats) -> Floats:
    """Rounds in place to 12 digits, so that a tie is not decided by the order of a sum."""
    bits = values.view(np.int64)
    bits += _HALF_NOISE
    bits &= _KEPT_BITS
    return values


class CurrentIndices:
    """Ω[m, n] = ν_mn(s_n), the paper's matrix of indices at the current ages.

    With Δ(k) = h(k + 1) − h(k), the index is a polynomial in 1 − ρ:

        ν(s) + τ = ρ·s·[(s·h(s + 1) − H(s))/s + Σ_{j≥1} (1 − ρ)^j·Δ(s + j)]

    So where a channel has one rate, Ω is a matrix of powers times a matrix of coefficients.
    """

    def __init__(self, tables: CostTables, transmission_costs: Floats) -> None:
        self._transmission_costs = denoised(transmission_costs.copy())[:, None]
        self._constant_terms = tables.sure_worth() / tables.entry_ages()
        rises = tables.rises()
        self._groups = [_Group(tables, rises, users) for users in _like_lengths(tables)]

    def at(self, ages: Ages, success_rates: Floats, shares: Floats | None = None) -> Floats:
        """`success_rates` is (M, 1) or (M, N), and the result is (M, N). `shares` scale ν + τ."""
        constants = self._constant_terms[ages.positions]
        if len(self._groups) == 1:
            gains = self._groups[0].series(ages.capped, constants, success_rates)
        else:
            gains = np.empty((len(success_rates), len(constants)))
            for group in self._groups:
                users = group.users
                rates = success_rates if success_rates.shape[1] == 1 else success_rates[:, users]
                gains[:, users] = group.series(ages.capped[users], constants[users], rates)
        gains *= ages.capped.astype(np.float64) if shares is None else ages.capped * shares
        indices = denoised(gains)
        indices -= self._transmission_costs
        return indices


class _Group:
    """Users whose tables are padded to one width."""

    def __init__(self, tables: CostTables, rises: Floats, users: Ints) -> None:
        self.users = users
        lengths = tables.lengths[users]
        self._width = width = int(lengths.max())
        # Zeros follow each table, so the coefficients for any age are one contiguous window.
        starts = np.cumsum(lengths + width) - lengths - width
        padded = np.zeros(int(lengths.sum()) + width * len(users))
        sources = tables.starts[users].tolist()
        for start, source, length in zip(starts.tolist(), sources, lengths.tolist(), strict=True):
            padded[start : start + length] = rises[source : source + length]
        # As one opaque element each, the windows are gathered by plain copies of memory.
        window = np.dtype((np.void, width * padded.itemsize))
        count = len(padded) - width + 1
        self._windows = np.ndarray(count, window, padded, strides=padded.strides)
        self._before_starts = starts - 1

    def series(self, ages: Ints, constants: Floats, rates: Floats) -> Floats:
        """(ν + τ)/s for the group's users."""
        windows = self._windows[self._before_starts + ages]
        coefficients = np.ndarray((len(ages), self._width), np.float64, windows)
        coefficients[:, 0] = constants
        if rates.shape[1] == 1:
            weights = (1.0 - rates).repeat(self._width, 1)
            weights[:, :1] = rates
            gains: Floats = np.multiply.accumulate(weights, 1).dot(coefficients.T)
            return gains
        losses = 1 - rates
        total = np.zeros_like(rates)
        for coefficient in np.ascontiguousarray(coefficients.T[::-1]):
            total *= losses
            total += coefficient
        total *= rates
        return total


def most_padding(tables: CostTables) -> int:
    """The most entries that the padded tables may have: twice the real ones, or a cheap few."""
    return max(2 * len(tables.costs), 8_192)


def _like_lengths(tables: CostTables) -> list[Ints]:
    """Groups the users so that their padding stays within `most_padding`."""
    if len(tables) * tables.longest <= most_padding(tables):
        return [np.arange(len(tables))] if len(tables) else []
    octaves = np.ceil(np.log2(tables.lengths))
    return [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
