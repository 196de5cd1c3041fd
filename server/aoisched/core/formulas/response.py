"""What each user would do on its own, if it could have any channel at a charge.

The user's equation, with `worth` standing for V(s + 1) − V(1), is

    V(s) + J = h(s) + V(s + 1) − max(0, max_m [ρ_mn·worth(s) − charge_m − surcharge_n])

The priced policy takes one step of policy iteration on it at a time, and the lower bound repeats
that until nothing changes. `worth` is laid out like the cost tables.
"""

from itertools import pairwise

import numpy as np

from aoisched.core.arrays import Floats, Ints, Matrix
from aoisched.core.formulas.index import rate_of
from aoisched.core.network.costs import CostTables, Layout
from aoisched.jit import allocating_kernel, allocating_routine, routine

# A dead link is taken to deliver this rarely, so that every wait for a delivery is finite.
_LEAST_RATE = 1e-9
_MOST_STEPS = 100
_WAIT = -1

Terms = tuple[Matrix, Floats, Floats]
"""The rates, (M, 1) or (M, N); the charge for each channel; and the surcharge for each user."""


@allocating_routine
def improve(tables: Layout, terms: Terms, users: Ints, worth: Floats) -> None:
    """One step for each of these users."""
    all_costs, starts, lengths = tables
    longest = 0
    for n in users:
        longest = max(longest, lengths[n])
    actions, ahead = np.empty(longest, np.int64), np.empty((2, longest))
    for n in users:
        table = slice(starts[n], starts[n] + lengths[n])
        _step(all_costs[table], terms, n, worth[table], actions, ahead)


@allocating_kernel
def settle(
    tables: Layout, terms: Terms, first: int, stop: int, worth: Floats, costs: Floats, use: Matrix
) -> None:
    """Solves their equations. Fills in J, and the share of epochs on each channel, (N, M)."""
    all_costs, starts, lengths = tables
    for n in range(first, stop):
        start, length = starts[n], lengths[n]
        table, own = all_costs[start : start + length], worth[start : start + length]
        actions, ahead = np.empty(length, np.int64), np.empty((2, length))
        for _ in range(_MOST_STEPS):
            before = own.copy()
            costs[n] = _step(table, terms, n, own, actions, ahead)
            if _is_close(before, own):
                break
        if costs[n] < table[-1]:
            share = 1 / ahead[1, 0]  # Of the epochs, at each age in turn.
            for s in range(length):
                if actions[s] != _WAIT:
                    rate = _rate(terms[0], actions[s], n)
                    use[n, actions[s]] += share / rate if s == length - 1 else share
                    share *= 1 - rate


@routine
def _step(
    costs: Floats, terms: Terms, n: int, worth: Floats, actions: Ints, ahead: Matrix
) -> float:
    """Picks each age's best action by user n's `worth`, and evaluates that plan exactly.

    `ahead` gets the expected cost and time from each age until the next delivery. It returns J.
    """
    (rates, charges, surcharges), costs_ahead, times_ahead = terms, ahead[0], ahead[1]
    surcharge, last, best = surcharges[n], len(costs) - 1, ahead[0]
    for s in range(len(costs)):
        actions[s], best[s] = _WAIT, surcharge
    best[last] = -np.inf  # A plan that waits there never sends again; it is weighed below.
    for m in range(len(charges)):
        rate, charge = rate_of(rates, m, n), charges[m]
        for s in range(len(costs)):
            gain, action, so_far = rate * worth[s] - charge, actions[s], best[s]
            actions[s], best[s] = m if gain > so_far else action, max(so_far, gain)

    cost = time = 0.0
    for s in range(last, -1, -1):
        now, rate = costs[s], 0.0
        if actions[s] != _WAIT:
            now += charges[actions[s]] + surcharge
            rate = _rate(rates, actions[s], n)
        if s == last:
            cost, time = now / rate, 1 / rate
        else:
            cost, time = now + (1 - rate) * cost, 1 + (1 - rate) * time
        costs_ahead[s], times_ahead[s] = cost, time

    average, silent = cost / time, costs[last]
    if average < silent:
        for s in range(last):
            worth[s] = costs_ahead[s + 1] - average * times_ahead[s + 1]
        worth[last] = costs_ahead[last] - average * times_ahead[last]
    else:
        unserved = 0.0
        for s in range(len(costs)):
            worth[s] = unserved = unserved + (silent - costs[s])
    return float(min(average, silent))


@routine
def _is_close(one: Floats, other: Floats) -> bool:
    for s in range(len(one)):
        if abs(one[s] - other[s]) > 1e-10 * max(abs(one[s]), abs(other[s])):
            return False
    return True


@routine
def _rate(rates: Matrix, m: int, n: int) -> float:
    return max(rate_of(rates, m, n), _LEAST_RATE)


def in_blocks(tables: CostTables, entries: int) -> list[tuple[int, int]]:
    """All users, in runs of about so many table entries."""
    firsts = np.unique(tables.starts // max(entries, 1), return_index=True)[1].tolist()
    return list(pairwise([*firsts, len(tables)]))
