"""What a policy is offered in one epoch: the rates to decide by, and the pairs that are barred."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import Bools, Floats
from aoisched.core.beliefs.attendance import SHORTEST_RUN, Attendance, Run
from aoisched.core.estimators.base import Belief
from aoisched.core.formulas.selection import Pair
from aoisched.core.network.roster import Unavailable

# So often a retry is open to all, or a channel that only a doubted user can afford would be lost.
_OPEN_RETRY_EVERY = 16
_LEAST_RATE = 1e-9


class Offer(NamedTuple):
    rates: Floats
    """The estimator's hopes, raised where it is time to try again."""
    retried: list[int]
    """The channels that are taken to be perfect."""
    barred: Bools | None
    """(M, N)."""


class Offers:
    """It lives for one call. A planned retry or probe counts as made."""

    def __init__(self, belief: Belief, attendance: Attendance, clock: int) -> None:
        self._belief = belief
        self._attendance = attendance
        self._clock = clock
        self._retried = belief.retried
        self._stale_links = belief.stale_links
        self._runs: dict[int, Run] = {}
        # A lone user has nobody to make room for.
        if attendance.acts and attendance.runs and len(attendance.habits) > 1:
            self._runs = attendance.runs
            if maligned := attendance.maligned_channels():
                self._retried = sorted({*belief.retried, *maligned})
        self.doubted = {n: run.due for n, run in self._runs.items() if run.misses >= SHORTEST_RUN}
        """The users with a long run of misses, and when each may try again."""
        self._granted: set[int] = set()

    def expect(self, pairs: Sequence[tuple[int, int]]) -> None:
        """One more epoch is on the air, with these channels and users."""
        self._clock += 1
        if not (self._retried or self._runs or self._stale_links is not None):
            return
        for channel, user in pairs:
            if channel in self._retried:
                self._retried = [m for m in self._retried if m != channel]
            if self._stale_links is not None:
                self._stale_links[channel, user] = False
            if user in self._runs:
                self._granted.add(user)
                if self._clock > self.doubted.get(user, self._clock):
                    self.doubted[user] = self._clock + self._runs[user].wait

    def next(self, unavailable: Unavailable) -> Offer:
        rates, retried = self._rates(), self._retried
        if not (self.doubted or (retried and self._runs) or any(unavailable)):
            return Offer(rates, retried, None)
        barred = np.zeros(self._attendance.config.shape, dtype=bool)
        barred[list(unavailable.channels)] = True
        barred[:, [*unavailable.users, *self._resting()]] = True
        if self._belief.errors is None:
            for user, due in self.doubted.items():
                run = self._runs[user]
                if due <= self._clock <= due + max(run.wait, self._attendance.turn):
                    barred[self._telling_nothing(user, run), user] = True
        if retried and self._runs and self._clock % _OPEN_RETRY_EVERY:
            barred[np.ix_(retried, self._poor_witnesses())] = True
        return Offer(rates, retried, barred)

    def spares(self, pairs: list[Pair], unavailable: Unavailable) -> list[Pair]:
        """A channel that is left over and costs nothing goes to a user that waits for its turn."""
        config, hopes = self._attendance.config, self._belief.hopes
        if not self.doubted or (room := config.capacity - len(pairs)) <= 0:
            return []
        taken = {*unavailable.channels, *(pair[0] for pair in pairs)}
        free = [m for m, c in enumerate(config.channels) if not (c.transmission_cost or m in taken)]
        users = [user for user in self._resting() if user not in unavailable.users]
        users.sort(key=self._attendance.last_turn.__getitem__)
        spares = []
        for user in users[: min(room, len(free))]:
            column = hopes[:, user if hopes.shape[1] > 1 else 0]
            lately = self._runs[user].lately_on if hopes.shape[1] == 1 else []
            free.remove(channel := max(free, key=lambda m: (m not in lately, column[m])))
            spares.append((channel, user, 0.0))
        return spares

    def _rates(self) -> Floats:
        hopes, overlooked = self._belief.hopes, []
        if self._belief.errors is not None and self._runs:
            waiting = self._attendance.overlooked_users(self._clock)
            overlooked = [user for user in waiting if user not in self._granted]
        if not self._retried and self._stale_links is None and not overlooked:
            return hopes
        rates = hopes.copy()
        if overlooked:
            # Their links look dead, so they would never be asked whether they are back. Each
            # keeps the order of its channels, and the best is raised to the best of anyone.
            rates[:, overlooked] *= hopes.max() / np.maximum(
                rates[:, overlooked].max(0), _LEAST_RATE
            )
            rates[self._attendance.config.known] = hopes[self._attendance.config.known]
        if self._stale_links is not None:
            np.putmask(rates, self._stale_links, 1.0)
        rates[self._retried] = 1.0
        return rates

    def _resting(self) -> list[int]:
        return [user for user, due in self.doubted.items() if self._clock < due]

    def _telling_nothing(self, user: int, run: Run) -> list[int]:
        """With one rate a channel, a user would fail on the same one again and again.

        It is better tried where others are heard, and where it has not just failed.
        """
        last_answer, since = self._attendance.last_answer, self._attendance.last_turn[user]
        channels = [m for m, heard in enumerate(last_answer) if heard >= since]
        channels = channels or list(range(len(last_answer)))
        for failed in reversed(run.lately_on):
            channels = [m for m in channels if m != failed] or channels
        return [m for m in range(len(last_answer)) if m not in channels]

    def _poor_witnesses(self) -> list[int]:
        """The users whose failure on a retried channel would say little about that channel."""
        if len(self._runs) < len(self._attendance.habits):
            return list(self._runs)
        fewest = min(run.misses for run in self._runs.values())
        return [user for user, run in self._runs.items() if run.misses > fewest]
