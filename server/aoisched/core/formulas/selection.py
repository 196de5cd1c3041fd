"""From a score for each pair to a matching.

Scores are (M, N), and −∞ bars a pair. A function may overwrite the scores. It takes at `most` so
many pairs, all above `floor`. Ties go to the channel listed first, and to the user that comes first
in `order`, which is that of the list unless it is given.
"""

import sys

import numpy as np
from scipy.optimize import linear_sum_assignment

from aoisched.core.arrays import Floats, Ints

Pair = tuple[int, int, float]
"""A channel, a user and their score."""

BARRED = -np.inf
_ALL = sys.maxsize
# Below this many pairs it takes longer to make a shortlist than to do without.
_SHORTLIST_FROM = 8_192


def by_value(
    scores: Floats, floor: float, order: Ints | None = None, most: int = _ALL
) -> list[Pair]:
    """The paper's value-based algorithm: the best free pair, again and again."""
    scores, users = _lined_up(scores, order)
    width, user = scores.shape[1], int if users is None else users.item
    argmax, item, columns = scores.argmax, scores.item, scores.T
    pairs = []
    for _ in range(min(most, *scores.shape)):
        best = int(argmax())
        if (score := item(best)) <= floor:
            break
        channel, column = divmod(best, width)
        pairs.append((channel, user(column), score))
        scores[channel].fill(BARRED)
        columns[column].fill(BARRED)
    return pairs


def by_channel(
    scores: Floats, qualities: Floats, floor: float, order: Ints | None = None, most: int = _ALL
) -> list[Pair]:
    """The paper's channel-based algorithm: each channel, best first, takes its best free user."""
    scores, users = _lined_up(scores, order)
    pairs = []
    for channel in np.argsort(-qualities, kind="stable").tolist():
        user = int(scores[channel].argmax())
        score = scores.item(channel, user)
        if score > floor:
            pairs.append((channel, user, score))
            scores[:, user] = BARRED
    return _renumbered(pairs[:most], users)


def by_total(scores: Floats, order: Ints | None = None, most: int = _ALL) -> list[Pair]:
    """The matching of positive pairs with the greatest total score."""
    scores, users = _lined_up(scores, order)
    weights = np.maximum(scores, 0)
    # A nudge in the tenth digit settles ties toward the top left.
    height, width = weights.shape
    nudge = np.arange(height, 0, -1.0)[:, None] * np.arange(width, 0, -1.0)
    nudge *= 1e-10 / (height * width)
    nudge += 1
    nudge *= weights
    if most < min(height, width):
        # Dummy users that outbid everyone take the channels that must stay idle.
        nudge = np.hstack([nudge, np.full((height, height - most), 2 * nudge.max() or 1.0)])
    rows, columns = linear_sum_assignment(nudge, maximize=True)
    if nudge.shape[1] > width:
        rows, columns = rows[columns < width], columns[columns < width]
    chosen = zip(rows.tolist(), columns.tolist(), weights[rows, columns].tolist(), strict=True)
    return _renumbered([pair for pair in chosen if pair[2] > 0], users)


def _lined_up(scores: Floats, order: Ints | None) -> tuple[Floats, Ints | None]:
    """The columns that matter, in order, and the user of each."""
    if order is None:
        return _shortlist(scores)
    scores, kept = _shortlist(scores.take(order, axis=1))
    return scores, order if kept is None else order[kept]


def _shortlist(scores: Floats) -> tuple[Floats, Ints | None]:
    """Keeps the users among some channel's best M: the other channels can take only M − 1."""
    height, width = scores.shape
    if scores.size < _SHORTLIST_FROM or width < 4 * height:
        return scores, None
    # A channel's M-th best score is no worse than its worst among any M users. Promising users
    # make that a close bound, and most of the time it is all that is needed.
    promising = scores.max(axis=0).argpartition(width - height)[width - height :]
    cutoffs = scores.take(promising, axis=1).min(axis=1, keepdims=True)
    users = (scores >= cutoffs).any(axis=0).nonzero()[0]
    scores = scores.take(users, axis=1)
    if len(users) > 4 * height:
        cutoffs = np.partition(scores, -height, axis=1)[:, -height, None]
        tied = scores == cutoffs
        tied &= np.cumsum(tied, axis=1, dtype=np.int16) <= height
        kept = (tied | (scores > cutoffs)).any(axis=0).nonzero()[0]
        return scores.take(kept, axis=1), users[kept]
    return scores, users


def _renumbered(pairs: list[Pair], users: Ints | None) -> list[Pair]:
    if users is None:
        return pairs
    return [(channel, users.item(column), score) for channel, column, score in pairs]
