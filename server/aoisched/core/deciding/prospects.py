"""The outages as a decision sees them: what a poll gains over waiting, also within a plan.

The case that costs is the one in which a user's grants on the air all fail. So each user's beliefs
are carried through the plan as if they had, its own view of the channels included, and its next
grant moves elsewhere. For the other cases, time just passes.
"""

import numpy as np

from aoisched.core.arrays import Floats, IntMatrix, Matrix
from aoisched.core.beliefs import outages
from aoisched.core.beliefs.outages import MOST_RATE, Model, Outages, Users
from aoisched.core.compiled import kernel, routine
from aoisched.core.formulas.outage import Parts, predict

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
        self._usual = self._failing = beliefs.model
        self._now, _, self._pace, *_ = beliefs.whole.item()
        self._round = config.shape[1] / max(config.capacity, 1)

    def expect(self, pairs: IntMatrix, chances: Matrix) -> None:
        """One more epoch is on the air. It lowers the `chances`, which come as clear rates."""
        if self._failing is self._usual:
            users, channels, links = (parts.copy() for parts in self._usual)
            self._usual = Model(users, channels.copy(), links.copy())
            views = self._shape[1] if len(links.up) else 1
            own = (part.repeat(views, axis=-1) for part in channels[:3])
            self._failing = Model(users, Parts(*own, channels.ends), links)  # type: ignore[call-arg]
            self._users = self._users.copy()
        self._now += 1
        _expect(self._failing, self._usual, self._users, self._now, self._pace, pairs, chances)

    def presence(self) -> Matrix:
        """For each user: u, r, d, the most that a delivery is worth to the median user, and
        u_m·u_mn on its best channel now."""
        found, usual = np.empty((len(self._users), 5)), self._usual
        _fill_presence(self._failing.users, self._users, self._now, self._round, self._most, found)
        _fill_best_reach(usual.channels.up, usual.links.up, found)
        return found

    def reach(self, unserved: Floats) -> Matrix:
        """u_m·u_mn, (M, N). `unserved` is the share of each user's worth in the case that costs."""
        failing, usual, found = self._failing, self._usual, np.empty(self._shape)
        ups = failing.channels.up, failing.links.up, usual.channels.up, usual.links.up
        _fill_reach(*ups, unserved, found)
        return found


@kernel
def _expect(
    failing: Model,
    usual: Model,
    users: Users,
    now: int,
    pace: float,
    pairs: IntMatrix,
    chances: Matrix,
) -> None:
    count = len(users)
    for i in range(len(pairs)):
        m, n = pairs[i, 0], pairs[i, 1]
        view = m * count + n if len(failing.links.up) else m
        rate = min(chances[i, 0], MOST_RATE)
        chances[i, 0] = rate * outages.chance_up(failing, m, n, view, count)
        link = usual.links.up[m * count + n] if len(usual.links.up) else 1.0
        chances[i, 1] = rate * usual.channels.up[m] * link
        outages.update_all(failing, m, n, view, count, rate, False)
        outages.note_poll(failing.users, users[n], n, now)
    outages.tick(failing, users, pace)
    predict(usual.channels)
    predict(usual.links)


@kernel
def _fill_presence(
    parts: Parts, users: Users, now: int, round: float, most: float, out: Matrix
) -> None:
    longest = max(LONGEST_WAIT, 4 * round)
    for n in range(len(users)):
        is_overdue = now - users[n].last_turn > longest
        out[n, UP], out[n, BACK] = (1.0, 0.0) if is_overdue else (parts.up[n], users[n].back)
        out[n, TIME_BACK], out[n, MOST] = users[n].time_back, most


@kernel
def _fill_best_reach(channels: Floats, links: Floats, out: Matrix) -> None:
    for n in range(len(out)):
        best = 1e-9
        for m in range(len(channels)):
            best = max(best, channels[m] * (links[m * len(out) + n] if len(links) else 1.0))
        out[n, BEST_REACH] = best


@kernel
def _fill_reach(
    own_channels: Floats,
    own_links: Floats,
    channels: Floats,
    links: Floats,
    unserved: Floats,
    out: Matrix,
) -> None:
    count = len(unserved)
    for m in range(len(out)):
        for n in range(count):
            link = m * count + n
            usual = channels[m] * (links[link] if len(links) else 1.0)
            own = usual
            if len(own_channels) > len(channels) or (count == 1 and len(links)):
                own = own_channels[link] * own_links[link]
            out[m, n] = usual + unserved[n] * (own - usual)
