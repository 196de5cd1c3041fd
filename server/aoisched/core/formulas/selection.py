"""From a score for each pair to a matching.

Scores are (M, N), and −∞ bars a pair. A function takes at `most` so many pairs, all above `floor`.
Ties go to the channel listed first, and to the user that comes first in `order`.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from aoisched.core.arrays import Floats, IntMatrix, Ints, Matrix
from aoisched.core.compiled import allocating_kernel, long_kernel, routine

Pairs = IntMatrix
"""Each row is a channel and a user."""

NO_PAIRS: Pairs = np.empty((0, 2), np.int64)
BARRED = -np.inf


@long_kernel
def by_value(scores: Matrix, floor: float, order: Ints, most: int) -> Pairs:
    """The paper's value-based algorithm: the best free pair, again and again."""
    users = np.empty(len(order), np.int64)
    count = _shortlist(scores, order, np.empty((2, len(order))), np.empty(most, np.int64), users)
    is_taken = np.zeros(count, np.int64)
    favourites = np.empty(len(scores), np.int64)
    for m in range(len(scores)):
        favourites[m] = _favourite(scores[m], floor, users, is_taken)
    pairs = np.empty((most, 2), np.int64)
    for k in range(most):
        channel, best = -1, floor
        for m in range(len(scores)):
            if favourites[m] >= 0 and is_taken[favourites[m]]:
                favourites[m] = _favourite(scores[m], floor, users, is_taken)
            if favourites[m] >= 0 and scores[m, users[favourites[m]]] > best:
                channel, best = m, scores[m, users[favourites[m]]]
        if channel < 0:
            return pairs[:k]
        pairs[k, 0], pairs[k, 1] = channel, users[favourites[channel]]
        is_taken[favourites[channel]], favourites[channel] = True, -1
    return pairs


@allocating_kernel
def by_channel(scores: Matrix, channels: Ints, floor: float, order: Ints, most: int) -> Pairs:
    """The paper's channel-based algorithm: each of the `channels` takes its best free user."""
    is_taken, pairs, k = np.zeros(len(order), np.int64), np.empty((most, 2), np.int64), 0
    for m in channels:
        place = _favourite(scores[m], floor, order, is_taken)
        if place >= 0 and k < most:
            pairs[k, 0], pairs[k, 1], is_taken[place] = m, order[place], True
            k += 1
    return pairs[:k]


def by_total(scores: Matrix, order: Ints, most: int) -> Pairs:
    """The matching of positive pairs with the greatest total score."""
    users = np.empty(len(order), np.int64)
    channels, places = linear_sum_assignment(_assignment_problem(scores, order, most, users))
    return _positive_pairs(
        scores, channels.astype(np.int64, copy=False), places.astype(np.int64, copy=False), users
    )


@allocating_kernel
def _assignment_problem(scores: Matrix, order: Ints, most: int, users: Ints) -> Matrix:
    """Costs by channel and place. `users` gets the user at each place, and then −1."""
    height = len(scores)
    width = _shortlist(scores, order, np.empty((2, len(order))), np.empty(most, np.int64), users)
    # Dummy users that outbid everyone take the channels that must stay idle.
    dummies = height - most if most < min(height, width) else 0
    costs, least = np.empty((height, width + dummies)), 0.0
    for m in range(height):
        for place in range(width):
            # A nudge in the tenth digit settles ties toward the top left.
            nudge = 1 + 1e-10 * ((height - m) * (width - place)) / (height * width)
            costs[m, place] = -nudge * max(scores[m, users[place]], 0.0)
            least = min(least, costs[m, place])
    for m in range(height):
        for place in range(width, width + dummies):
            costs[m, place] = 2 * least if least else -1.0
    for place in range(width, len(users)):
        users[place] = -1
    return costs


@allocating_kernel
def _positive_pairs(scores: Matrix, channels: Ints, places: Ints, users: Ints) -> Pairs:
    pairs, k = np.empty((len(channels), 2), np.int64), 0
    for i in range(len(channels)):
        n = users[places[i]] if places[i] < len(users) else -1
        if n >= 0 and scores[channels[i], n] > 0:
            pairs[k, 0], pairs[k, 1] = channels[i], n
            k += 1
    return pairs[:k]


@routine
def _favourite(scores: Floats, floor: float, users: Ints, is_taken: Ints) -> int:
    """The place of the best user that is free, or −1."""
    found, best = -1, floor
    for place in range(len(is_taken)):
        if scores[users[place]] > best and not is_taken[place]:
            found, best = place, scores[users[place]]
    return found


@routine
def _shortlist(scores: Matrix, order: Ints, work: Matrix, leaders: Ints, users: Ints) -> int:
    """Lists in `users`, in their order, those that a matching of k = len(leaders) pairs can need.

    A channel needs no user that it likes less than k others. The k with the best scores of all
    make that a close test.
    """
    best, lead = work[0], work[1]
    for n in range(len(order)):
        best[n] = lead[n] = BARRED
    for m in range(len(scores)):
        for n in range(len(order)):
            best[n] = scores[m, n] if scores[m, n] > best[n] else best[n]
    for place in range(len(order)):
        k = min(place, len(leaders))
        while k > 0 and best[order[place]] > best[order[leaders[k - 1]]]:
            if k < len(leaders):
                leaders[k] = leaders[k - 1]
            k -= 1
        if k < len(leaders):
            leaders[k] = place

    last_leader = 0
    for m in range(len(scores)):
        cutoff = np.inf
        for place in leaders:
            cutoff, last_leader = min(cutoff, scores[m, order[place]]), max(last_leader, place)
        for n in range(len(order)):
            margin = scores[m, n] - cutoff  # NaN if both are barred, which then counts for nothing.
            lead[n] = margin if margin > lead[n] else lead[n]
    count = 0
    for place in range(len(order)):
        if lead[order[place]] > 0 or (lead[order[place]] == 0 and place <= last_leader):
            users[count] = order[place]
            count += 1
    return count
