"""When each user takes its samples, learned from the reports alone.

An answer shows that the user's newest sample was taken at its timestamp, and that none was taken
since. A user is held to be one of two kinds:

- At random, with the same chance in every epoch. A chance of 1 is a user that samples on demand.
- Periodic, with a period that need not be whole, a phase that follows its clock, and a jitter.

Every user begins on demand. `periods` decides from its latest samples whether it is periodic.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aoisched.core.arrays import Floats, Ints
from aoisched.core.beliefs.forecast import Possibilities
from aoisched.core.formulas.periods import arrived, best_periods
from aoisched.core.learner import Evidence, Learner
from aoisched.core.messages import EMPTY
from aoisched.core.network.config import Config

POSSIBILITIES = 3
WINDOW = 16
"""The samples that a period is fitted to."""
EVIDENCE_TO_ADOPT = 4.0
EVIDENCE_TO_DROP = -6.0
FADE = 0.98
"""For each sample, of the counts behind the chance of one."""
PHASE_GAIN = 0.5
CHECK_EVERY = 14
"""After so many samples a periodic user is polled early once, in case it has sped up."""

_FIT_EVERY_REPORTS = 8
_FIT_AT_ONCE = 64
_FEWEST_TO_FIT = 4
_LONGEST_LOOK_AWAY = 256
_FAR = 2**40
_NEVER = -4.0 * _FAR
# Two points that stand for a geometric law: they keep the mean of a long one.
_QUANTILES = np.array([[0.3], [0.81]])


class Rhythms(NamedTuple):
    intervals: Floats
    """The mean epochs from one sample to the next."""
    jitters: Floats
    """0 for a user that is not periodic."""


class Sampling(Learner):
    """Epochs are counted from `origin`, so that they are exact as floats."""

    STATE: ClassVar[Mapping[str, str]] = {
        "origin": "",
        "reports": "",
        **dict.fromkeys(("taken", "answered", "hits", "exposure", "counts", "fit_at"), "n"),
        **dict.fromkeys(("gaps", "quiets", "periods", "spreads", "phases", "checked_at"), "n"),
    }

    def __init__(self, config: Config, origin: int = 0) -> None:
        super().__init__(config)
        users = config.shape[1]
        turn = users / max(config.capacity, 1)
        self._look_away = np.maximum(config.tables.lengths, 3 * turn)
        self.origin = origin
        self.reports = 0
        self.taken = np.full(users, _NEVER)
        """When the newest sample that has been seen was taken."""
        self.answered = np.full(users, _NEVER)
        """The latest answer. There was no sample between the two."""
        self.hits = np.ones(users)
        self.exposure = np.ones(users)
        """The epochs of which it is known whether they had a sample; `hits` of them had."""
        self.counts = np.zeros(users, dtype=np.int64)
        """Of gaps. The latest lie in `gaps` and `quiets`, as in a ring."""
        self.gaps = np.zeros((users, WINDOW))
        self.quiets = np.zeros((users, WINDOW))
        self.fit_at = np.full(users, _FEWEST_TO_FIT)
        self.periods = np.zeros(users)
        """0 for a user that is not periodic."""
        self.spreads = np.ones(users)
        self.phases = np.zeros(users)
        """How much later than its timestamp the newest sample was due."""
        self.checked_at = np.zeros(users, dtype=np.int64)

    @classmethod
    def footprint(cls, config: Config) -> int:
        users = config.shape[1]
        return 4_000 + 1_000 * users + 24_000 * min(users, _FIT_AT_ONCE)

    def rhythms(self) -> Rhythms:
        is_periodic = self.periods > 0
        intervals = np.where(is_periodic, self.periods, self.exposure / self.hits)
        return Rhythms(intervals, self.spreads * is_periodic)

    def observe(self, evidence: Evidence) -> None:
        if abs(evidence.epoch - self.origin) > _FAR:
            self.taken[:] = self.answered[:] = _NEVER
            self.origin = evidence.epoch
        now = evidence.epoch - self.origin
        ages = evidence.sample_ages or [0] * len(evidence.users)
        answered, taken = _cells(self.answered), _cells(self.taken)
        for user, heard, age in zip(evidence.users, evidence.heard, ages, strict=True):
            # A late report tells nothing that the answers after it have not.
            if heard and user >= 0 and now > answered[user]:
                if age != EMPTY and now - (age := min(age, _FAR)) > taken[user]:
                    gap, quiet = now - age - taken[user], answered[user] - taken[user]
                    self._note_sample(user, age, gap, min(quiet, gap - 1))
                    taken[user] = now - age
                else:
                    if taken[user] == _NEVER:  # Its last sample is taken to be a recent one.
                        taken[user] = answered[user] = now - 1
                    self._note_nothing_new(user, now - answered[user], now - taken[user])
                answered[user] = now
        self.reports += 1
        if self.reports % _FIT_EVERY_REPORTS == 0:
            self._fit((self.counts >= self.fit_at).nonzero()[0])

    def _note_sample(self, user: int, age: int, gap: float, quiet: float) -> None:
        """`quiet` is that of the sample before."""
        hits, exposure = _cells(self.hits), _cells(self.exposure)
        hits[user] = FADE * hits[user] + 1
        if gap > 2 * _FAR:
            exposure[user] += min(age + 1, _LONGEST_LOOK_AWAY)
            return
        exposure[user] = FADE * exposure[user] + age + 1
        count, period = self.counts.item(user), self.periods.item(user)
        self.counts[user] = count + 1
        self.gaps[user, count % WINDOW], self.quiets[user, count % WINDOW] = gap, quiet
        if 2 * quiet >= period - 1:
            self.checked_at[user] = count
        if period:
            error = self.phases.item(user) + max(round(gap / period), 1) * period - gap
            if abs(error) < 3 * self.spreads.item(user) + 0.5:
                self.phases[user] = (1 - PHASE_GAIN) * error
            else:
                self.phases[user] = self.fit_at[user] = 0

    def _note_nothing_new(self, user: int, unseen: float, quiet: float) -> None:
        self.exposure[user] += unseen
        period = self.periods.item(user)
        if period and quiet > period + 4 * self.spreads.item(user) + 1:
            # It has stopped, restarted or slowed down. Its next sample will tell which.
            self.periods[user], self.fit_at[user] = 0, self.counts[user] + 1
            self.hits[user], self.exposure[user] = 3, 3 * period

    def _fit(self, users: Ints) -> None:
        self.fit_at[users] = self.counts[users] + np.where(self.periods[users], 8, 4)
        on_demand = ~self.quiets[users].any(axis=1) & (self.periods[users] == 0)
        users = users[~on_demand]
        for first in range(0, len(users), _FIT_AT_ONCE):
            self._fit_periods(users[first : first + _FIT_AT_ONCE])

    def _fit_periods(self, users: Ints) -> None:
        counts, gaps, before = self.counts[users], self.gaps[users], self.periods[users]
        known = np.arange(WINDOW) < counts[:, None]
        latest = gaps[np.arange(len(users)), (counts - 1) % WINDOW]
        shortest = np.where(known, gaps, np.inf).min(axis=1)
        guesses = np.column_stack([latest, np.where(before, before, shortest)])
        fit = best_periods(gaps, self.quiets[users], known, guesses)
        is_same = np.abs(fit.periods - before) < 0.1 * before
        is_periodic = fit.evidence > np.where(is_same, EVIDENCE_TO_DROP, EVIDENCE_TO_ADOPT)
        self.periods[users] = fit.periods * is_periodic
        self.phases[users] *= is_same
        # A gap has the jitter and the rounding of two samples, and a forecast less than that.
        self.spreads[users] = np.sqrt(np.maximum(0.66 * fit.variances - 0.05, 0.04))

    def newest(self, epoch: int) -> Possibilities:
        """The age that each user's newest sample will have in that epoch."""
        now = float(min(epoch - self.origin, 4 * _FAR))
        held, unseen = now - self.taken, now - self.answered
        ages, chances = np.empty((2, POSSIBILITIES, len(held)))
        ages[0] = held

        # A long silence outweighs a long history.
        rates = np.minimum(self.hits / self.exposure, 3 / (held - unseen + 1))
        # One that is never polled would never be found to have changed, so in time it is hoped for.
        away = np.where(self.periods, 2 * self.periods, np.minimum(0.5 / rates, _LONGEST_LOOK_AWAY))
        is_hoped_for = unseen > np.maximum(self._look_away, away)
        logs = np.log(np.maximum(1.0 - rates, 1e-300))
        chances[0] = np.exp(logs * unseen)
        chances[1:] = news = 1.0 - chances[0]
        chances[1:] *= 0.5
        ages[1:] = np.log1p(-_QUANTILES * news) / logs

        if len(users := self.periods.nonzero()[0]):
            ages[1:, users], chances[:, users] = self._periodic(users, held[users], unseen[users])
            is_checked = self.counts - self.checked_at > CHECK_EVERY
            is_checked &= (2 * held >= self.periods) & (2 * (held - unseen) < self.periods - 1)
            is_hoped_for |= is_checked
        np.copyto(ages, 0.0, where=is_hoped_for)
        return Possibilities(ages.astype(np.int64), chances)

    def _periodic(self, users: Ints, held: Floats, unseen: Floats) -> tuple[Floats, Floats]:
        """The sample due nearest to now may have come. If not, the one before it has."""
        periods, spreads, since = (
            self.periods[users],
            self.spreads[users],
            held - self.phases[users],
        )
        number = np.maximum(np.rint(since / periods), 1.0)
        overdue = since - number * periods
        has_come = arrived(overdue + 0.5, spreads * (0.9 + 0.1 * number))
        had_come = np.minimum(arrived(overdue + 0.5 - unseen, spreads), 0.99)
        has_come = np.clip((has_come - had_come) / (1.0 - had_come), 0.0, 1.0)
        ages = np.array([np.maximum(overdue + 0.5, 0.0), overdue + 0.5 + periods])
        np.copyto(ages[1], held, where=number == 1)
        return ages, np.array([0 * held, has_come, 1.0 - has_come])


def _cells(array: Floats) -> Any:
    """Through a memoryview, single elements are much quicker to reach than through NumPy."""
    return array.data
