"""From a score for each pair to a matching.

Scores are (M, N), and −∞ bars a pair. Each function writes at most len(pairs) pairs, all with
scores above `floor`, and returns how many. Equal scores go to the channel that is listed first,
then to the older user by `ages`, and then to the user that is listed first.

Where channels overlap, they compare by their scores per block, and no two pairs share a block.
"""

import numpy as np

from aoisched.core.arrays import Floats, IntMatrix, Ints, Matrix
from aoisched.core.formulas.assignment import cheapest_assignment
from aoisched.core.formulas.spectrum import Spectrum, is_free, occupy, width
from aoisched.jit import allocating_routine, routine

Pairs = IntMatrix
"""Each row is a channel and a user."""

NO_PAIRS: Pairs = np.empty((0, 2), np.int64)
BARRED = -np.inf
_TAKEN = -1


@allocating_routine
def by_value(scores: Matrix, floor: float, ages: Floats, spectrum: Spectrum, pairs: Pairs) -> int:
    """The paper's value-based algorithm: the best free pair, again and again."""
    listed = np.empty(len(ages), np.int64)
    users = listed[: _shortlist(scores, ages, len(pairs), listed)]
    favourites, is_used = np.empty(len(scores), np.int64), np.zeros(spectrum.block_count, np.bool_)
    for m in range(len(scores)):
        favourites[m] = _favourite(scores[m], floor, ages, users)
    for k in range(len(pairs)):
        channel, best = -1, BARRED
        for m in range(len(scores)):
            if favourites[m] >= 0 and not is_free(spectrum, m, is_used):
                favourites[m] = -1
            if favourites[m] >= 0 and users[favourites[m]] == _TAKEN:
                favourites[m] = _favourite(scores[m], floor, ages, users)
            if favourites[m] >= 0 and scores[m, users[favourites[m]]] / width(spectrum, m) > best:
                channel, best = m, scores[m, users[favourites[m]]] / width(spectrum, m)
        if channel < 0:
            return k
        pairs[k, 0], pairs[k, 1] = channel, users[favourites[channel]]
        users[favourites[channel]] = _TAKEN
        occupy(spectrum, channel, is_used)
    return len(pairs)


@allocating_routine
def by_channel(
    scores: Matrix, chances: Matrix, floor: float, ages: Floats, spectrum: Spectrum, pairs: Pairs
) -> int:
    """The paper's channel-based algorithm: the best channel takes its best free user, and so on.

    A channel ranks by the sum of its row of `chances`.
    """
    users, ranks, count = np.empty(len(ages), np.int64), np.empty(len(scores)), 0
    for n in range(len(users)):
        users[n] = n
    for m in range(len(scores)):
        ranks[m] = 0.0
        for chance in chances[m]:
            ranks[m] += chance / width(spectrum, m)
    is_used = np.zeros(spectrum.block_count, np.bool_)
    for _ in range(len(scores)):
        channel = 0
        for m in range(len(scores)):
            channel = m if ranks[m] > ranks[channel] else channel
        user, ranks[channel] = _favourite(scores[channel], floor, ages, users), BARRED
        if user >= 0 and count < len(pairs) and is_free(spectrum, channel, is_used):
            occupy(spectrum, channel, is_used)
            pairs[count, 0], pairs[count, 1], users[user] = channel, user, _TAKEN
            count += 1
    return count


@allocating_routine
def by_total(scores: Matrix, ages: Floats, pairs: Pairs) -> int:
    """The matching of positive pairs with the greatest total score."""
    height, users = len(scores), np.empty(len(ages), np.int64)
    listed = _shortlist(scores, ages, len(pairs), users)
    # Dummy users that outbid everyone take the channels that must stay idle.
    costs, least = np.empty((height, listed + height - len(pairs))), 0.0
    for m in range(height):
        for place in range(listed):
            # A nudge in the tenth digit settles ties, which rounding would settle otherwise.
            nudge = 1 + 1e-10 * ((height - m) * (listed - place)) / (height * listed)
            costs[m, place] = -nudge * max(scores[m, users[place]], 0.0)
            least = min(least, costs[m, place])
    for m in range(height):
        for place in range(listed, costs.shape[1]):
            costs[m, place] = 2 * least if least else -1.0
    places, count = np.empty(height, np.int64), 0
    cheapest_assignment(costs, places)
    for m in range(height):
        if places[m] < listed and scores[m, users[places[m]]] > 0:
            pairs[count, 0], pairs[count, 1] = m, users[places[m]]
            count += 1
    return count


@allocating_routine
def share_equal_stakes(scores: Matrix, stakes: Floats, ages: Floats, pairs: Pairs) -> None:
    """Lets users take turns whose costs have stopped rising at the same level, their *stake*.

    Waiting no longer lifts their scores, so the one with the luckiest estimate would win for ever.
    Among them score × age decides, as if their costs still rose. A stake of 0 takes no part.
    """
    is_waiting = np.empty(len(ages), np.bool_)
    for n in range(len(ages)):
        is_waiting[n] = stakes[n] > 0
    for i in range(len(pairs)):
        is_waiting[pairs[i, 1]] = False
    for i in range(len(pairs)):
        m, holder = pairs[i, 0], pairs[i, 1]
        if stakes[holder] > 0 and scores[m, holder] > 0:
            winner = holder
            for n in range(len(ages)):
                is_rival = is_waiting[n] and stakes[n] == stakes[holder]
                if is_rival and scores[m, n] * ages[n] > scores[m, winner] * ages[winner]:
                    winner = n
            pairs[i, 1], is_waiting[holder], is_waiting[winner] = winner, True, False


@routine
def _outranks(scores: Floats, ages: Floats, n: int, other: int) -> bool:
    return _wins_tie(ages, n, other) if scores[n] == scores[other] else scores[n] > scores[other]


@routine
def _wins_tie(ages: Floats, n: int, other: int) -> bool:
    return bool(n < other if ages[n] == ages[other] else ages[n] > ages[other])


@routine
def _favourite(scores: Floats, floor: float, ages: Floats, users: Ints) -> int:
    """The place in `users` of the best one that is not taken, or −1."""
    found = -1
    for place, n in enumerate(users):
        is_candidate = n != _TAKEN and scores[n] > floor
        if is_candidate and (found < 0 or _outranks(scores, ages, n, users[found])):
            found = place
    return found


@allocating_routine
def _shortlist(scores: Matrix, ages: Floats, most: int, users: Ints) -> int:
    """Lists in `users` those that a matching of `most` pairs can need, and returns how many.

    A channel needs no user that it likes less than each of `most` others. The *leaders*, who have
    the best scores of all, make that a close test.
    """
    best, lead, leaders = np.empty(len(ages)), np.empty(len(ages)), np.empty(most, np.int64)
    for n in range(len(ages)):
        best[n] = lead[n] = BARRED
    for m in range(len(scores)):
        for n in range(len(ages)):
            best[n] = scores[m, n] if scores[m, n] > best[n] else best[n]
    for n in range(len(ages)):
        k = min(n, most)
        while k > 0 and _outranks(best, ages, n, leaders[k - 1]):
            if k < most:
                leaders[k] = leaders[k - 1]
            k -= 1
        if k < most:
            leaders[k] = n

    youngest = leaders[0]
    for leader in leaders:
        lead[leader] = np.inf
        if _wins_tie(ages, youngest, int(leader)):
            youngest = leader
    for m in range(len(scores)):
        cutoff = np.inf
        for leader in leaders:
            cutoff = min(cutoff, scores[m, leader])
        for n in range(len(ages)):
            margin = scores[m, n] - cutoff  # NaN if both are barred, which then counts for nothing.
            lead[n] = margin if margin > lead[n] else lead[n]
    count = 0
    for n in range(len(ages)):
        if lead[n] > 0 or (lead[n] == 0 and _wins_tie(ages, n, youngest)):
            users[count] = n
            count += 1
    return count
