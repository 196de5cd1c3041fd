"""How fresh each user has been: exact totals of its ages, their histogram, and its target's state.

Between two deliveries a user's age rises by one in each epoch. Such a run of ages is entered whole
when it ends, so the work grows with the deliveries, and not with the users or the gaps.

A late report can cut a run short. So while an epoch can still be reported late, the deliveries
after it wait in a queue. A reading enters the queue and the open runs into a copy.
"""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoisched.core.arrays import Floats, IntMatrix, Ints
from aoisched.core.epochs import verdicts
from aoisched.core.epochs.percentiles import PER_MILLE, bucket_of, count_run, find_percentiles
from aoisched.core.epochs.verdicts import TEST, Tests
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import NOBODY, UNUSED
from aoisched.core.network.roster import Resolved
from aoisched.core.stateful import Kept
from aoisched.jit import allocating_kernel, kernel, routine

TOTALS = np.dtype(
    [
        ("sampled", "i8"),  # The epoch of its newest entered sample, from which its age counts.
        ("entered", "i8"),  # The first epoch that the totals leave out.
        ("target_since", "i8"),  # The first epoch that is held against its present target.
        ("epochs", "i8"),
        ("age_sum", "i8"),
        ("late_epochs", "i8"),
        ("peak_age", "i8"),
        ("grants", "i8"),
        ("deliveries", "i8"),
        ("last_grant", "i8"),
    ]
)
Totals = Annotated[NDArray[Any], TOTALS, 1]
Targets = tuple[Ints, Floats, Floats]
"""Each user's D, ε and A."""

_EPOCH, _USER, _SAMPLED = range(3)
"""The columns of the queue."""
_LARGEST_SUM = 2**63 - 1
_NO_ROWS: IntMatrix = np.empty((0, 3), np.int64)


class Reading(NamedTuple):
    """Of all closed epochs."""

    totals: Totals
    percentiles: IntMatrix
    """(N, 4), for `PER_MILLE`."""
    target_states: Ints
    final_totals: Totals
    """Without the epochs that a late report can still change, so that no count ever falls."""


class Freshness:
    def __init__(self, config: Config) -> None:
        count = config.shape[1]
        self._targets: Targets = config.max_ages, config.late_shares, config.mean_ages
        self._totals: Totals = np.zeros(count, TOTALS)
        self._tests: Tests = np.zeros((count * config.has_targets, 2), TEST)
        self._histogram: IntMatrix = np.zeros((count, 0), np.int64)
        """It gains buckets as older ages occur."""
        self._queue, self._queued = _NO_ROWS, 0
        self.grown_bytes = 0
        """What the histogram and the queue take."""

    def start(self, epoch: int, ages: Ints) -> None:
        """Counting begins with this epoch, at these ages."""
        totals = self._totals
        totals["sampled"], totals["entered"], totals["target_since"] = epoch - ages, epoch, epoch

    def enter(self, report: Resolved, awaited: int) -> None:
        """No epoch before `awaited` can be reported any more."""
        epoch, rows, evidence = report.evidence.epoch, report.booked, report.evidence.rows
        if (needed := self._queued + len(rows)) > len(self._queue):
            self._grow(needed + needed // 4, 0)
        while True:
            self._queued, buckets = _enter(
                self._totals, self._histogram, self._tests, self._targets,
                self._queue, self._queued, epoch, rows, evidence, awaited,
            )  # fmt: skip
            if not buckets:
                return
            self._grow(0, buckets)
            rows = evidence = _NO_ROWS

    def _grow(self, queued: int, buckets: int) -> None:
        if (more := queued - len(self._queue)) > 0:
            self._queue = np.concatenate([self._queue, np.zeros((more, 3), np.int64)])
        if (more := buckets - self._histogram.shape[1]) > 0:
            wider = np.zeros((len(self._histogram), more), np.int64)
            self._histogram = np.concatenate([self._histogram, wider], axis=1)
        self.grown_bytes = self._queue.nbytes + self._histogram.nbytes

    def read(self, epoch: int, awaited: int) -> Reading:
        """`epoch` is the first that is not closed, and `awaited` is as for `enter`."""
        totals, count = self._totals.copy(), len(self._totals)
        percentiles, states = np.empty((count, len(PER_MILLE)), np.int64), np.zeros(count, np.int64)
        waiting = self._queue[: self._queued]
        parts = totals, self._histogram, self._tests.copy(), self._targets
        histogram = _read(*parts, waiting, epoch, states)
        find_percentiles(histogram, totals["peak_age"].copy(), percentiles)
        final = totals
        if awaited < epoch:
            parts = (
                (final := self._totals.copy()),
                self._histogram,
                self._tests.copy(),
                self._targets,
            )
            settled = waiting[: waiting[:, _EPOCH].searchsorted(awaited)]
            _read(*parts, settled, awaited, states.copy())
        return Reading(totals, percentiles, states, final)

    def histogram(self, epoch: int) -> IntMatrix:
        """(N, buckets): how many of the epochs before this one began with each bucket's ages."""
        parts = self._totals.copy(), self._histogram, self._tests.copy(), self._targets
        states = np.zeros(len(self._totals), np.int64)
        return _read(*parts, self._queue[: self._queued], epoch, states)

    def followed_by(self, config: Config, users: Kept, epoch: int) -> "Freshness":
        """The same after a change. A new target is judged anew, from this epoch on."""
        new = Freshness(config)
        new.start(epoch, np.ones(config.shape[1], np.int64))
        new._grow(self._queued, self._histogram.shape[1])
        new._totals[users.new] = self._totals[users.old]
        new._histogram[users.new] = self._histogram[users.old]

        positions = np.full(len(self._totals), NOBODY)
        positions[users.old] = users.new
        waiting = self._queue[: self._queued].copy()
        waiting[:, _USER] = positions[waiting[:, _USER]]
        waiting = waiting[waiting[:, _USER] != NOBODY]
        new._queue[: len(waiting)], new._queued = waiting, len(waiting)

        pairs = zip(new._targets, self._targets, strict=True)
        same = np.all([now[users.new] == before[users.old] for now, before in pairs], axis=0)
        if len(new._tests) and len(self._tests):
            new._tests[users.new[same]] = self._tests[users.old[same]]
        if not same.all():
            # The epochs that are closed and not yet entered were late by the old deadline.
            late_epochs = self.read(epoch, epoch).totals["late_epochs"]
            new._totals["late_epochs"][users.new[~same]] = late_epochs[users.old[~same]]
            new._totals["target_since"][users.new[~same]] = epoch
        return new

    def state(self) -> dict[str, Any]:
        return {
            "totals": {field: self._totals[field] for field in TOTALS.names or ()},
            "tests": {field: self._tests[field] for field in TEST.names or ()},
            "histogram": self._histogram,
            "queue": self._queue[: self._queued],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        for records, stored in ((self._totals, state["totals"]), (self._tests, state["tests"])):
            for field in records.dtype.names or ():
                records[field] = stored[field]
        self._queued = len(state["queue"])
        self._grow(self._queued, state["histogram"].shape[1])
        self._queue[: self._queued], self._histogram[:] = state["queue"], state["histogram"]


@kernel
def _enter(
    totals: Totals,
    histogram: IntMatrix,
    tests: Tests,
    targets: Targets,
    queue: IntMatrix,
    queued: int,
    epoch: int,
    rows: IntMatrix,
    evidence: IntMatrix,
    awaited: int,
) -> tuple[int, int]:
    """Returns the queue's new length, and the number of buckets if it stopped for want of them."""
    for i in range(len(evidence)):
        if evidence[i, 2] == UNUSED:
            _count_grant(totals[evidence[i, 1]], epoch)
    for i in range(len(rows)):
        n, sample_age = rows[i, 1], rows[i, 2]
        if n != NOBODY:
            _count_grant(totals[n], epoch)
            if sample_age >= 0:
                totals[n].deliveries += 1
                _insert(queue, queued, epoch, n, epoch - sample_age)
                queued += 1
    done = buckets = 0
    while done < queued and queue[done, _EPOCH] < awaited:
        needed = bucket_of(queue[done, _EPOCH] - totals[queue[done, _USER]].sampled) + 1
        if needed > histogram.shape[1]:
            buckets = needed
            break
        _deliver(totals, histogram, tests, targets, queue[done])
        done += 1
    for i in range(done, queued if done else 0):
        for column in range(3):
            queue[i - done, column] = queue[i, column]
    return queued - done, buckets


@allocating_kernel
def _read(
    totals: Totals,
    entered: IntMatrix,
    tests: Tests,
    targets: Targets,
    queue: IntMatrix,
    epoch: int,
    states: Ints,
) -> IntMatrix:
    """Brings the totals and tests up to that epoch, and returns the histogram as of then."""
    oldest = 1
    for n in range(len(totals)):
        oldest = max(oldest, epoch - totals[n].sampled)
    histogram = np.zeros((len(totals), max(entered.shape[1], bucket_of(oldest) + 1)), np.int64)
    for n in range(len(totals)):
        for bucket in range(entered.shape[1]):
            histogram[n, bucket] = entered[n, bucket]
    for i in range(len(queue)):
        _deliver(totals, histogram, tests, targets, queue[i])
    for n in range(len(totals)):
        _enter_run(totals, histogram, tests, targets, n, epoch)
        if len(tests):
            states[n] = verdicts.state_of(tests[n], targets[0][n] > 0, targets[2][n] > 0)
    return histogram


@routine
def _count_grant(user: Any, epoch: int) -> None:
    user.grants += 1
    user.last_grant = max(user.last_grant, epoch)


@routine
def _insert(queue: IntMatrix, queued: int, epoch: int, n: int, sampled: int) -> None:
    """In the order of the epochs."""
    at = queued
    while at and queue[at - 1, _EPOCH] > epoch:
        for column in range(3):
            queue[at, column] = queue[at - 1, column]
        at -= 1
    queue[at, _EPOCH], queue[at, _USER], queue[at, _SAMPLED] = epoch, n, sampled


@routine
def _deliver(
    totals: Totals, histogram: IntMatrix, tests: Tests, targets: Targets, delivery: Ints
) -> None:
    """A sample that is no newer than what is known changes nothing."""
    n = delivery[_USER]
    if delivery[_SAMPLED] > totals[n].sampled:
        _enter_run(totals, histogram, tests, targets, n, delivery[_EPOCH] + 1)
        totals[n].sampled = delivery[_SAMPLED]


@routine
def _enter_run(
    totals: Totals, histogram: IntMatrix, tests: Tests, targets: Targets, n: int, stop: int
) -> None:
    """Enters the user's epochs before `stop`, in which its age did nothing but rise."""
    user = totals[n]
    count = stop - user.entered
    if count <= 0:
        return
    first, last = user.entered - user.sampled, stop - 1 - user.sampled
    user.entered, user.peak_age = stop, max(user.peak_age, last)
    user.epochs += count
    if user.age_sum + count * (first / 2 + last / 2) < _LARGEST_SUM * (1 - 1e-12):
        # Halved before the product. One of count and count − 1 is even.
        user.age_sum += count * first + count // 2 * (count - 1 + count % 2)
    else:
        user.age_sum = _LARGEST_SUM
    count_run(histogram[n], first, last)

    max_age, late_share, mean_age = targets[0][n], targets[1][n], targets[2][n]
    first = max(first, user.target_since - user.sampled)
    if max_age and first <= last:
        user.late_epochs += max(last - max(first - 1, max_age), 0)
        verdicts.judge_deadline(tests[n, 0], first, last, max_age, late_share)
    if mean_age and first <= last:
        verdicts.judge_mean(tests[n, 1], first, last, mean_age)
