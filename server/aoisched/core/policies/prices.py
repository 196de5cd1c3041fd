"""The congestion prices of the `priced` policy, and each user's value function at those prices."""

from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import Floats, Ints, Matrix
from aoisched.core.formulas.response import improve
from aoisched.core.formulas.selection import Pairs
from aoisched.core.formulas.spectrum import Spectrum, width
from aoisched.core.network.costs import Layout
from aoisched.jit import allocating_routine

PRICE_STEP = 0.02
_LONGEST_CHAIN = 3
DECISIONS, COMMON_PRICE = range(2)


class Prices(NamedTuple):
    channels: Floats
    """λ_m."""
    totals: Floats
    """The DECISIONS so far, and the COMMON_PRICE of a transmission, where their number is
    limited."""
    values: Floats
    """V(s + 1) − V(1), laid out like the cost tables."""
    users: Ints
    """Those whose V is improved, one block of them in each decision."""
    block_starts: Ints


UNUSED_PRICES = Prices(
    np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64)
)


@allocating_routine
def marginal_values(scores: Matrix, pairs: Pairs, is_limited: bool, values: Floats) -> None:
    """What a twin of each channel would add to the best matching.

    The twin takes a user that was left out, or one that leaves its own channel to another, and so
    on down a short chain. If the number of pairs `is_limited`, the twin comes with leave for one
    more, which may also be used on a channel that is idle.
    """
    is_idle, is_waiting = np.ones(len(scores)), np.ones(scores.shape[1])
    for i in range(len(pairs)):
        is_idle[pairs[i, 0]] = is_waiting[pairs[i, 1]] = 0.0
    for m in range(len(scores)):
        best = 0.0
        for n in range(scores.shape[1]):
            if scores[m, n] > best and is_waiting[n]:
                best = scores[m, n]
        values[m] = best
    for _ in range(_LONGEST_CHAIN):
        shorter, on_idle = values.copy(), 0.0
        for m in range(len(scores)):
            for i in range(len(pairs)):
                left, n = pairs[i, 0], pairs[i, 1]
                values[m] = max(values[m], scores[m, n] - scores[left, n] + shorter[left])
            on_idle = max(on_idle, values[m] * is_idle[m] * is_limited)
        for m in range(len(scores)):
            values[m] = max(values[m], on_idle)


@allocating_routine
def _price_by_blocks(spectrum: Spectrum, values: Floats) -> None:
    """A block is worth the most that any channel makes of it, and a channel the sum of its own."""
    blocks = np.zeros(spectrum.block_count)
    for m in range(len(values)):
        for block in spectrum.blocks[spectrum.starts[m] : spectrum.starts[m + 1]]:
            blocks[block] = max(blocks[block], values[m] / width(spectrum, m))
    for m in range(len(values)):
        values[m] = 0.0
        for block in spectrum.blocks[spectrum.starts[m] : spectrum.starts[m + 1]]:
            values[m] += blocks[block]


@allocating_routine
def update_prices(
    prices: Prices,
    tables: Layout,
    spectrum: Spectrum,
    costs: Floats,
    rates: Matrix,
    scores: Matrix,
    pairs: Pairs,
    most: int,
) -> None:
    """Moves the prices toward the marginal values, and improves one block of value functions.

    `costs` is ∞ for a channel that is unavailable, or users would hold out for it for being cheap.
    """
    totals, is_limited = (
        prices.totals,
        len(pairs) == most < len(scores) and not spectrum.has_overlaps,
    )
    # The first steps are longer, to find the level of the prices quickly.
    step = PRICE_STEP * (1 + 600 / (20 + totals[DECISIONS]))
    values, charges = np.empty(len(costs)), np.empty(len(costs))
    marginal_values(scores, pairs, is_limited, values)
    if spectrum.has_overlaps:
        _price_by_blocks(spectrum, values)
    common = values.min() if is_limited else 0.0
    totals[COMMON_PRICE] += step * (common - totals[COMMON_PRICE])
    for m in range(len(costs)):
        prices.channels[m] += step * (values[m] - common - prices.channels[m])
        charges[m] = costs[m] + (prices.channels[m] + totals[COMMON_PRICE])
    block = int(totals[DECISIONS]) % (len(prices.block_starts) - 1)
    users = prices.users[prices.block_starts[block] : prices.block_starts[block + 1]]
    improve(tables, (rates, charges, np.zeros(scores.shape[1])), users, prices.values)
    totals[DECISIONS] += 1
