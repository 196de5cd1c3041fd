"""How fresh each simulated user has been, by the simulator's own ages and not the scheduler's."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from aoisched.client import AgePercentiles, AgeTarget, Outcome
from aoisched.core.arrays import Floats, IntMatrix
from aoisched.core.epochs.percentiles import HIGHEST, PER_MILLE, find_percentiles
from aoisched.sim.targets import target_use
from aoisched.sim.world import World

# With so many late epochs allowed, chance seldom takes a user from 80% of them to over 100%.
_LATE_EPOCHS_ALLOWED = 200
_LIMITS_IN_A_RUN = 40
"""A run is at least this many times as long as any deadline or mean age."""
_LEAST_EPOCHS = 10_000
_EPOCHS_AT_ONCE = 256
_EPOCHS, _AGE_SUM, _LATE, _GRANTS, _DELIVERIES = range(5)


@dataclass(frozen=True)
class UserResult:
    """One user's results, over the judged epochs in which it was present."""

    id: str
    target: AgeTarget | None
    epoch_count: int
    grant_count: int
    delivery_count: int
    mean_age: float
    age_percentiles: AgePercentiles
    peak_age: int
    late_share: float

    @property
    def target_use(self) -> float:
        """Its late share or mean age as a multiple of the target's limit. Above 1 it is missed."""
        return target_use(self.target, self.late_share, self.mean_age) if self.target else 0.0


class AgeRecord:
    """Records each user's ages, grants and deliveries in the epochs played through `watch`."""

    def __init__(self, world: World) -> None:
        self._users = [(user.id, user.target) for user in world.users]
        targets = [target or AgeTarget() for _, target in self._users]
        self._max_ages = np.array([target.max_age_epochs or np.inf for target in targets])
        self._counts: IntMatrix = np.zeros((5, len(targets)), np.int64)
        self._peaks = np.zeros(len(targets), np.int64)
        self._histogram: IntMatrix = np.zeros((len(targets), len(HIGHEST)), np.int64)

    def watch(self, world: World, played: Iterator[list[Outcome]], epochs: int) -> None:
        """Plays so many epochs."""
        self._counts[_GRANTS] -= np.array(world.grants, np.int64)
        deliveries: Counter[str] = Counter()
        for done in range(0, epochs, _EPOCHS_AT_ONCE):
            count, ages, present = min(_EPOCHS_AT_ONCE, epochs - done), [world.ages], []
            was_present = world.present
            for outcomes in islice(played, count):
                if world.present is not was_present:  # One that joins begins at age 1.
                    ages[-1][world.present > was_present] = 1
                present.append(was_present := world.present)
                ages.append(world.ages)
                deliveries.update(user_id for user_id, _, delivered in outcomes if delivered)
            self._enter(np.array(ages[:-1]) * present)
        self._counts[_GRANTS] += np.array(world.grants, np.int64)
        self._counts[_DELIVERIES] += np.array([deliveries[id] for id, _ in self._users], np.int64)

    def _enter(self, ages: IntMatrix) -> None:
        """Adds ages of the shape (epochs, N), which are 0 where a user was not present."""
        self._counts[_EPOCHS] += (ages > 0).sum(axis=0)
        self._counts[_AGE_SUM] += ages.sum(axis=0).astype(np.int64)
        self._counts[_LATE] += (ages > self._max_ages).sum(axis=0)
        self._peaks = np.maximum(self._peaks, ages.max(axis=0)).astype(np.int64)
        cells = np.nonzero(ages)[1] * len(HIGHEST) + HIGHEST.searchsorted(ages[ages > 0])
        counts = np.bincount(cells, minlength=self._histogram.size)
        self._histogram += counts.reshape(self._histogram.shape)

    def add(self, other: "AgeRecord") -> None:
        """Pools another run of the same users with this one."""
        self._counts += other._counts
        self._histogram += other._histogram
        self._peaks = np.maximum(self._peaks, other._peaks)

    def least_uses(self, epochs: int) -> Floats:
        """What each `target_use` will be at least, if the run goes on to so many epochs."""
        sums = zip(self._users, self._counts[_LATE], self._counts[_AGE_SUM], strict=True)
        return np.array(
            [target_use(t, late / epochs, ages / epochs) if t else 0 for (_, t), late, ages in sums]
        )

    def results(self) -> list[UserResult]:
        percentiles = np.empty((len(self._users), len(PER_MILLE)), np.int64)
        find_percentiles(self._histogram, self._peaks, percentiles)
        results = []
        for n, (id, target) in enumerate(self._users):
            epochs, age_sum, late, grants, deliveries = self._counts[:, n].tolist()
            ages = age_sum / max(epochs, 1), AgePercentiles(*percentiles[n].tolist())
            rest = self._peaks.item(n), late / max(epochs, 1)
            results.append(UserResult(id, target, epochs, grants, deliveries, *ages, *rest))
        return results


def needed_epochs(targets: Sequence[AgeTarget]) -> int:
    """Returns the length of a run in which chance seldom decides whether targets are met."""
    longest = max(max(each.max_age_epochs, each.mean_age_epochs) for each in targets)
    rarest = min(each.late_share or 1 for each in targets)
    return max(
        _LEAST_EPOCHS, round(_LATE_EPOCHS_ALLOWED / rarest), round(_LIMITS_IN_A_RUN * longest)
    )


def pooled(records: Sequence[AgeRecord]) -> list[UserResult]:
    """Pools several repeats as if they were one run. It changes the first record."""
    for record in records[1:]:
        records[0].add(record)
    return records[0].results() if records else []


def worst_of(users: Sequence[UserResult]) -> UserResult:
    """Returns the user that is furthest from its target, or else has the highest mean age."""
    return max(users, key=lambda user: (user.target_use, user.mean_age))
