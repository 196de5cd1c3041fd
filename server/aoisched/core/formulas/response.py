"""What each user would do on its own, if it could have any channel at a charge.

The user's equation, with `worth` standing for V(s + 1) − V(1), is

    V(s) + J = h(s) + V(s + 1) − max(0, max_m [ρ_mn·worth(s) − charge_m − surcharge_n])

The priced policy takes one step of policy iteration on it at a time, and the lower bound repeats
that until nothing changes. `worth` is laid out like the cost tables.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import Floats, Ints, Matrix
from aoisched.core.compiled import kernel, routine
from aoisched.core.network.costs import CostTables, Layout

# A dead link is taken to deliver this rarely, so that every wait for a delivery is finite.
_LEAST_RATE = 1e-9
_MOST_STEPS = 100
_WAIT = -1


class Terms(NamedTuple):
    rates: Matrix
    """(M, 1) or (M, N)."""
    charges: Floats
    """For a transmission on each channel."""
    surcharges: Floats
    """For one by each user."""


@kernel
def improve(tables: Layout, terms: Terms, users: Ints, worth: Floats) -> None:
    """One step for each of these users."""
    for n in users:
        length = tables.lengths[n]
        _step(tables, terms, n, worth, np.empty(length, np.int64), np.empty((2, length)))


@kernel
def settle(
    tables: Layout, terms: Terms, first: int, stop: int, worth: Floats, costs: Floats, use: Matrix
) -> None:
    """Solves their equations. Fills in J, and the share of epochs on each channel, (N, M)."""
    for n in range(first, stop):
        start, length = tables.starts[n], tables.lengths[n]
        actions, ahead = np.empty(length, np.int64), np.empty((2, length))
        for _ in range(_MOST_STEPS):
            costs[n], change = _step(tables, terms, n, worth, actions, ahead)
            if change <= 1e-10:
                break
        if costs[n] < tables.costs[start + length - 1]:
            share = 1 / ahead[1, 0]  # Of the epochs, at each age in turn.
            for s in range(length):
                if actions[s] != _WAIT:
                    rate = _rate(terms.rates, actions[s], n)
                    use[n, actions[s]] += share / rate if s == length - 1 else share
                    share *= 1 - rate


@routine
def _step(
    tables: Layout, terms: Terms, n: int, worth: Floats, actions: Ints, ahead: Matrix
) -> tuple[float, float]:
    """Picks each age's best action by `worth`, and evaluates that plan exactly.

    `ahead` gets the expected cost and time from each age until the next delivery. It returns J,
    and the largest relative change of `worth`.
    """
    start, last = tables.starts[n], tables.lengths[n] - 1
    column = n if terms.rates.shape[1] > 1 else 0
    for s in range(last + 1):
        # A plan that waits at the last age never sends again; it is weighed separately below.
        actions[s], ahead[0, s] = _WAIT, terms.surcharges[n] if s < last else -np.inf
    own = worth[start : start + last + 1]
    for m in range(len(terms.charges)):
        rate, charge = terms.rates[m, column], terms.charges[m]
        for s in range(last + 1):
            gain = rate * own[s] - charge
            actions[s] = m if gain > ahead[0, s] else actions[s]
            ahead[0, s] = gain if gain > ahead[0, s] else ahead[0, s]

    cost = time = 0.0
    for s in range(last, -1, -1):
        now, rate = tables.costs[start + s], 0.0
        if actions[s] != _WAIT:
            now += terms.charges[actions[s]] + terms.surcharges[n]
            rate = _rate(terms.rates, actions[s], n)
        if s == last:
            cost, time = now / rate, 1 / rate
        else:
            cost, time = now + (1 - rate) * cost, 1 + (1 - rate) * time
        ahead[0, s], ahead[1, s] = cost, time

    average, silent = cost / time, tables.costs[start + last]
    unserved = change = 0.0
    for s in range(last + 1):
        unserved += silent - tables.costs[start + s]
        older = min(s + 1, last)
        following = ahead[0, older] - average * ahead[1, older] if average < silent else unserved
        if following != own[s]:
            change = max(change, abs(following - own[s]) / max(abs(following), abs(own[s])))
        own[s] = following
    return min(average, silent), change


@routine
def _rate(rates: Matrix, m: int, n: int) -> float:
    return max(float(rates[m, n if rates.shape[1] > 1 else 0]), _LEAST_RATE)


def in_blocks(tables: CostTables, entries: int) -> list[tuple[int, int]]:
    """All users, in runs of about so many table entries."""
    firsts = np.unique(tables.starts // max(entries, 1), return_index=True)[1].tolist()
    return list(pairwise([*firsts, len(tables)]))
