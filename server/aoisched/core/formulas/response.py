"""What each user would do on its own, if it could have any channel at a charge τ_m + λ_m.

The user's equation, with `worth` standing for V(s + 1) − V(1), is

    V(s) + J = h(s) + V(s + 1) − max(0, max_m [ρ_mn·worth(s) − τ_m − λ_m])

`Users.improve` is one step of policy iteration on it. The priced policy takes one step at a time,
and the lower bound repeats it until nothing changes.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from aoisched.core.arrays import Bools, Floats, Ints
from aoisched.core.network.costs import CostTables

# A dead link is taken to deliver this rarely, so that every wait for a delivery is finite.
_LEAST_RATE = 1e-9


class Response(NamedTuple):
    """A plan for each user. Arrays over entries are laid out like the cost tables."""

    worth: Floats
    """V(s + 1) − V(1) for each entry."""
    average_costs: Floats
    """J for each user, charges included."""
    served: Bools
    """False for a user that is better off never sending."""
    channels: Ints
    """The best channel for each entry."""
    rates: Floats
    """That channel's success rate, or 0 where the user waits."""


class Users:
    """The users from `first` up to `stop`."""

    def __init__(self, tables: CostTables, first: int, stop: int) -> None:
        self.users = slice(first, stop)
        self.entries = slice(int(tables.starts[first]), int(tables.ends[stop - 1]))
        self._costs = tables.costs[self.entries]
        self._lengths = tables.lengths[self.users]
        self._starts = tables.starts[self.users] - self.entries.start
        self._lasts = self._starts + self._lengths - 1
        self._last_costs = tables.last_costs[self.users]

    def improve(self, worth: Floats, rates: Floats, charges: Floats) -> Response:
        """Picks each age's best action by `worth`, and evaluates that plan exactly.

        `worth` covers all entries, `rates` is (M, 1) or (M, N), and `charges` is (M,).
        """
        worth = worth[self.entries]
        if rates.shape[1] > 1:
            entry_rates = rates[:, self.users].T.repeat(self._lengths, axis=0)
        else:
            entry_rates = rates.T.repeat(len(worth), axis=0)
        gains = entry_rates * worth[:, None]
        gains -= charges
        channels = gains.argmax(axis=1)
        chosen = channels + np.arange(0, gains.size, len(charges))
        sends = gains.take(chosen) > 0
        # A plan that waits at the last age never sends again; it is weighed separately below.
        sends[self._lasts] = True
        success = np.maximum(entry_rates.take(chosen), _LEAST_RATE) * sends

        # The expected cost and the expected time from each age until the next delivery.
        steps = np.ones((2, len(worth)))
        steps[0] = self._costs + charges[channels] * sends
        costs, times = self._along_ages(success, steps.T, "N").T
        averages = costs[self._starts] / times[self._starts]
        values = costs - averages.repeat(self._lengths) * times
        worth = np.empty_like(values)
        worth[:-1] = values[1:]
        worth[self._lasts] = values[self._lasts]

        served = averages < self._last_costs
        if not served.all():
            averages = np.minimum(averages, self._last_costs)
            worth = np.where(served.repeat(self._lengths), worth, self._unserved_worth())
        return Response(worth, averages, served, channels, success)

    def channel_use(self, response: Response, channel_count: int) -> Floats:
        """The share of epochs in which each user sends on each channel, shape (users, M)."""
        fresh = np.zeros((len(self._costs), 1))
        fresh[self._starts] = 1
        visits = self._along_ages(response.rates, fresh, "T")[:, 0]
        cycles = np.add.reduceat(visits, self._starts)
        owners = np.arange(len(cycles)).repeat(self._lengths)
        use = np.zeros((len(cycles), channel_count))
        np.add.at(use, (owners, response.channels), visits * (response.rates > 0))
        return use * (response.served / cycles)[:, None]

    def _along_ages(self, success: Floats, terms: Floats, transpose: str) -> Floats:
        """Back-substitutes x(s) = term(s) + (1 − ρ(s))·x(s + 1), in which S follows itself."""
        bands = np.ones((len(success), 2))
        bands[1:, 0] = success[:-1] - 1
        bands[self._starts, 0] = 0
        bands[self._lasts, 1] = success[self._lasts]
        solution: Floats = dtbtrs(bands.T, terms, trans=transpose)[0]
        return solution

    def _unserved_worth(self) -> Floats:
        """s·h(S) − H(s)."""
        shortfalls = self._last_costs.repeat(self._lengths) - self._costs
        always_waiting = np.zeros_like(shortfalls)
        always_waiting[self._lasts] = 1
        return self._along_ages(always_waiting, shortfalls[:, None], "T")[:, 0]


def in_blocks(tables: CostTables, entries: int) -> list[Users]:
    """All users, in runs of about so many table entries."""
    firsts = np.unique(tables.starts // max(entries, 1), return_index=True)[1].tolist()
    stops = [*firsts[1:], len(tables)]
    return [Users(tables, first, stop) for first, stop in zip(firsts, stops, strict=False)]
