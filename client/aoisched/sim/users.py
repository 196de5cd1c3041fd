"""What simulated users do by themselves: come and go, fail, and take samples."""

import heapq
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.schema import SamplingSection, UserSection, bounds


class Presence:
    """Tracks which users are present. It must be asked for each epoch in turn."""

    def __init__(self, users: list[UserSection], rng: np.random.Generator) -> None:
        self._rng = rng
        self._joins = np.array([user.joins_at for user in users])
        self._leaves = np.array([user.leaves_at or np.inf for user in users])
        self._going = np.array([1 / user.churn.mean_stay if user.churn else 0 for user in users])
        self._coming = np.array([1 / u.churn.mean_absence if u.churn else 0 for u in users])
        self._churns = bool(self._going.any())
        self._moments = {1, *self._joins.tolist(), *self._leaves.tolist()}
        self._away = np.zeros(len(users), dtype=bool)
        self._present, self._chances = ~self._away, np.zeros(len(users))

    def at(self, epoch: int) -> NDArray[np.bool_]:
        """Returns the same array object as before, unless a user may have joined or left."""
        moves = epoch in self._moments
        if self._churns and (turning := self._rng.random(len(self._away)) < self._chances).any():
            self._away ^= turning
            moves = True
        if moves:
            # Nobody leaves in the very epoch in which it first joins.
            self._chances = np.where(self._away, self._coming, self._going) * (self._joins <= epoch)
            self._present = (self._joins <= epoch) & (epoch < self._leaves) & ~self._away
        return self._present


class Outages:
    """Tracks which users are dead or silent. It must be moved to each epoch in turn."""

    def __init__(self, users: list[UserSection]) -> None:
        self._outages = [(n, outage) for n, user in enumerate(users) for outage in user.outages]
        self._moments = {at for _, each in self._outages for at in (each.starts_at, each.back_at)}
        self.out: list[int] = []
        self.silent: set[int] = set()

    def move_to(self, epoch: int) -> None:
        if epoch in self._moments:
            current = [(n, outage.kind) for n, outage in self._outages if outage.covers(epoch)]
            self.out = [n for n, _ in current]
            self.silent = {n for n, kind in current if kind == "silent"}


class Sensors:
    """The timestamp of the newest sample at each user's radio.

    A user without `sampling` takes one when asked, and is not among them.
    """

    def __init__(self, users: list[UserSection], rng: np.random.Generator) -> None:
        self._sections = sections = {
            n: user.sampling for n, user in enumerate(users) if user.sampling
        }
        streams = zip(sections.items(), rng.spawn(len(sections)), strict=True)
        self._clocks = {n: _arrivals(section, own) for (n, section), own in streams}
        self._due = sorted((next(clock), n) for n, clock in self._clocks.items())
        self.newest: dict[int, int] = dict.fromkeys(sections, 0)

    def move_to(self, epoch: int) -> None:
        while self._due and self._due[0][0] <= epoch:
            user = self._due[0][1]
            section = self._sections[user]
            taken = epoch - section.delay
            if not any(pause.covers(taken) for pause in section.pauses):
                self.newest[user] = taken
            heapq.heapreplace(self._due, (next(self._clocks[user]), user))


def _arrivals(section: SamplingSection, rng: np.random.Generator) -> Iterator[int]:
    """The epochs in which samples reach the radio."""
    period = rng.uniform(*bounds(section.period))
    moment, changes = 1 + rng.random() * period, list(section.changes)
    while True:
        if changes and moment >= changes[0].epoch:
            change = changes.pop(0)
            moment = change.epoch
            period = rng.uniform(*bounds(change.period)) if change.period else period
        # The jitter is around a steady clock, and does not add up.
        yield math.floor(moment + section.jitter * rng.standard_normal()) + section.delay
        moment += period if section.kind == "periodic" else rng.exponential(period)
