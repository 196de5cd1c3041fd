"""The outages as a decision sees them: what a poll gains over waiting, also within a plan.

A poll is worth most where the user's grants on the air have failed. So beside the *usual* beliefs,
for which time just passes, each user has *costly* ones:

- About itself, those that hold if all of its grants fail.
- About its links, and in its own view of the channels, a mean over the cases, each weighed by its
  chance and by the square of its age in grants. However long the plan, that doubts the links that
  it has used last, and its next grant moves elsewhere.

Neither is excused by the other, since either may be the cause.
"""

import math

import numpy as np

from aoisched.core.arrays import Floats, IntMatrix, Matrix
from aoisched.core.beliefs import outages
from aoisched.core.beliefs.outages import MOST_RATE, Model, Outages, Plain, Users, named, plain
from aoisched.core.compiled import allocating_kernel, kernel, routine
from aoisched.core.formulas.index import rate_of
from aoisched.core.formulas.outage import Parts, predict, update

LEAST_CHANCE = 0.1
"""A user that is less likely to be up counts as no costlier than the median user. Or else one that
is costly enough would keep every grant, however long it had been dead."""
LONGEST_WAIT = 300
"""A user that has waited for so many ticks is taken to be up: only a poll can show that it is."""

UP, BACK, TIME_BACK, MOST, BEST_REACH = range(5)


@routine
def poll_gain(presence: Floats, worth: float, cost: float) -> float:
    """(u − r)·w + min(r·w, d·h).

    w takes a loss to be retried at once, which an outage does not allow. To poll a user that may
    have come back gains only the time since it did, at the cost h of its age.
    """
    up, back = presence[UP], presence[BACK]
    return float(max(up - back, 0.0) * worth + min(back * worth, presence[TIME_BACK] * cost))


@routine
def poll_worth(presence: Floats, worth: float, cost: float) -> float:
    up, gain = presence[UP], poll_gain(presence, worth, cost)
    return float(gain if up >= LEAST_CHANCE else min(gain, up * presence[MOST]))


class Prospects:
    """It lives for one call."""

    def __init__(self, beliefs: Outages) -> None:
        config = beliefs.config
        self._shape = config.shape
        self._users, self._most = beliefs.users, config.tables.median_worth
        self._usual = self._costly = beliefs.model
        self._now, _, self._pace, *_ = beliefs.whole.item()
        self._round = config.shape[1] / max(config.capacity, 1)

    def expect(self, pairs: IntMatrix, rates: Matrix) -> Matrix:
        """One more epoch is on the air. From clear rates, it gives the chances for a forecast."""
        if self._costly is self._usual:
            self._part_from_beliefs()
        self._now += 1
        chances, clock = np.empty((len(pairs), 2)), (self._now, self._pace)
        _expect(*self._models, self._users, self._ages, *clock, pairs, rates, chances)
        return chances

    def _part_from_beliefs(self) -> None:
        users, channels, links = (parts.copy() for parts in self._usual)
        self._usual = Model(users, channels.copy(), links.copy())
        views = self._shape[1] if len(links.up) else 1
        out, up, onsets = (part.repeat(views, axis=-1) for part in channels[:3])
        self._costly = Model(users, Parts(out, up, onsets, channels.ends), links)
        self._models = plain(self._costly), plain(self._usual)
        self._users = self._users.copy()
        self._ages = self._users["misses"] + 1.0
        """At each user's next poll, in grants: the root of the mean square."""

    def look(self) -> tuple[Matrix, Matrix]:
        """The *presence* has for each user: u, r, d, the most that a delivery is worth to the
        median user, and its best reach. The *reach* is u_m·u_mn, (M, N)."""
        presence, reach, usual = np.empty((self._shape[1], 5)), np.empty(self._shape), self._usual
        up = self._costly.users.up
        _fill_presence(up, self._users, self._now, self._round, self._most, presence)
        _fill_reach(usual.channels.up, usual.links.up, reach, presence)
        return presence, reach

    def steer(self, reach: Matrix, presence: Matrix, unserved: Floats) -> None:
        """Lowers the reach by the costly views. `unserved` is the share of each user's worth in the
        case that all of its grants fail."""
        costly = self._costly
        if costly is not self._usual and len(costly.links.up):
            _steer(costly.channels.up, costly.links.up, presence, unserved, reach)


@kernel
def _expect(
    costly_beliefs: Plain,
    usual_beliefs: Plain,
    users: Users,
    ages: Floats,
    now: int,
    pace: float,
    pairs: IntMatrix,
    rates: Matrix,
    chances: Matrix,
) -> None:
    costly, usual = named(costly_beliefs), named(usual_beliefs)
    count, has_links = len(users), len(usual.links.up) > 0
    for i in range(len(pairs)):
        m, n = pairs[i, 0], pairs[i, 1]
        view = m * count + n if has_links else m
        rate = min(rate_of(rates, m, n), MOST_RATE)
        passing = rate * costly.channels.up[view] * (costly.links.up[view] if has_links else 1.0)
        chances[i, 0] = passing * costly.users.up[n]
        chances[i, 1] = rate * usual.channels.up[m] * (usual.links.up[view] if has_links else 1.0)
        update(costly.users, n, 1 / (1 - chances[i, 1] * costly.users.up[n]))
        outages.note_poll(costly.users, users[n], n, now)
        if has_links:
            failed = (1 - passing) * (ages[n] + 1) ** 2
            ages[n], share = math.sqrt(failed + chances[i, 1]), failed / (failed + chances[i, 1])
            update(costly.channels, view, 1 / (1 - passing))
            update(costly.links, view, 1 / (1 - passing))
            _blend(costly.channels, usual.channels.out, m, n, count, share)
            _blend(costly.links, usual.links.out, m, n, count, share)
        else:  # All users share one view of the channels.
            update(costly.channels, m, 1 / (1 - chances[i, 0]))
    outages.tick(costly, users, pace)
    predict(usual.channels)
    predict(usual.links)


@routine
def _blend(costly: Parts, usual: Matrix, used: int, n: int, count: int, share: float) -> None:
    """Outside that `share`, user n's grant delivered: what it `used` was up, and the rest is as
    usual. `usual` has a part for each link, or one for each channel."""
    out, ups = costly.out, costly.up
    for m in range(len(ups) // count):
        link, up = m * count + n, 1.0
        part = link if usual.shape[1] == len(ups) else m
        for k in range(len(out)):
            delivered = 0.0 if m == used else usual[k, part]
            out[k, link] = share * out[k, link] + (1 - share) * delivered
            up -= out[k, link]
        ups[link] = max(up, 0.0)


@kernel
def _fill_presence(
    up: Floats, users: Users, now: int, round: float, most: float, out: Matrix
) -> None:
    longest = max(LONGEST_WAIT, 4 * round)
    for n in range(len(users)):
        is_overdue = now - users[n].last_turn > longest
        out[n, UP], out[n, BACK] = (1.0, 0.0) if is_overdue else (up[n], users[n].back)
        out[n, TIME_BACK], out[n, MOST], out[n, BEST_REACH] = users[n].time_back, most, 1e-9


@kernel
def _fill_reach(channels: Floats, links: Floats, reach: Matrix, presence: Matrix) -> None:
    count = len(presence)
    for m in range(len(reach)):
        for n in range(count):
            reach[m, n] = channels[m] * (links[m * count + n] if len(links) else 1.0)
        for n in range(count):
            presence[n, BEST_REACH] = max(presence[n, BEST_REACH], reach[m, n])


@allocating_kernel
def _steer(
    channels: Floats, links: Floats, presence: Matrix, unserved: Floats, reach: Matrix
) -> None:
    """The costly views rank a user's links. A doubt that none of them escapes counts only for the
    `unserved` share: the other ages are forecast by the usual chances, so it would wait too long.
    """
    own = (channels * links).reshape(reach.shape)
    best, own_best = presence[:, BEST_REACH].copy(), np.full(len(unserved), 1e-300)
    for m in range(len(reach)):
        for n in range(len(unserved)):
            own_best[n] = max(own_best[n], own[m, n])
    for n in range(len(unserved)):
        best[n] += unserved[n] * (own_best[n] - best[n])
    for m in range(len(reach)):
        for n in range(len(unserved)):
            reach[m, n] = min(reach[m, n], own[m, n] / own_best[n] * best[n])
