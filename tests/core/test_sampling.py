"""Learning when samples are taken."""

import tracemalloc

import numpy as np
import pytest

from aoisched.core.messages import EMPTY, Question, Report
from aoisched.core.status import status_of
from tests.support.networks import core_access_point

BOTH = pytest.mark.parametrize("policy", [(), ("priced", "link")], ids=["default", "priced+link"])


class Cell:
    """User 0 samples at the given moments, beside five that sample on demand."""

    def __init__(self, moments, policy=(), ages=60):
        tables = [np.arange(1, ages + 1) * weight for weight in (4, 1, 1, 1, 1, 1)]
        self.access_point = core_access_point(tables, [(0.2,)] * 2, *policy)
        self.samples = np.floor(moments).astype(int)
        self.delays, self.empty_polls = np.full(len(moments), np.inf), []

    def play(self):
        rng, reports, sent = np.random.default_rng(0), [], -1
        for epoch in range(1, self.samples[-1] + 30):
            [decision] = self.access_point.handle(reports, Question(epoch)).decisions
            outcomes = [(u, c, bool(rng.random() < 0.9)) for u, c, _ in decision.assignments]
            reports = [Report(epoch, outcomes, [])]
            if any(user == "u0" and heard for user, _, heard in outcomes):
                newest = self.samples.searchsorted(epoch, "right") - 1
                if newest == sent:
                    self.empty_polls.append(epoch)
                    reports[0].samples.append(("u0", EMPTY))
                    continue
                self.delays[sent := newest] = age = int(epoch - self.samples[newest])
                if age:
                    reports[0].samples.append(("u0", age))
            if epoch == self.samples[-1]:
                self.rhythm = [float(part[0]) for part in status_of(self.access_point).rhythms[:2]]
        return self

    def assert_follows_the_last(self, count, period):
        assert self.rhythm[0] == pytest.approx(period, rel=0.02)
        assert np.mean(self.delays[-count:] <= 2) > 0.85
        assert sum(epoch > self.samples[-count] for epoch in self.empty_polls) < count


@BOTH
@pytest.mark.parametrize(("before", "after"), [(19.3, 8.7), (9.4, 23.1), (20.6, 10.3), (12, 13.5)])
def test_a_new_period_is_followed_within_50_samples(policy, before, after):
    moments = np.cumsum([before] * 50 + [after] * 80)
    Cell(moments, policy).play().assert_follows_the_last(30, after)


def test_a_restart_is_followed():
    Cell(np.cumsum([14.2] * 40 + [205.5] + [14.2] * 50)).play().assert_follows_the_last(30, 14.2)


def test_a_clock_that_drifts_is_followed():
    Cell(np.cumsum(np.linspace(12, 12.6, 150))).play().assert_follows_the_last(100, 12.6)


def test_a_period_longer_than_the_cost_table_is_learned():
    Cell(np.cumsum([47.3] * 50), ages=10).play().assert_follows_the_last(25, 47.3)


def test_random_samples_are_not_taken_for_a_rhythm():
    interval, jitter = Cell(np.cumsum(np.random.default_rng(1).exponential(12, 200))).play().rhythm
    assert (interval, jitter) == (pytest.approx(12, rel=0.35), 0)


def test_fresh_samples_leave_nothing_to_learn_or_to_claim():
    access_point = core_access_point([[1, 2]] * 3, [(0,)])
    claimed = access_point.footprint()
    access_point.handle([Report(1, [("u0", "c0", True)])], Question(2))
    assert access_point.beliefs.sampling is None
    assert access_point.footprint() == claimed + access_point.books.freshness.grown_bytes


@BOTH
def test_the_memory_claim_covers_samples_and_plans(policy):
    tracemalloc.start()
    access_point = core_access_point([range(1, 51)] * 100, [(0,)] * 16, *policy)
    reports = []
    for first in range(1, 200, 20):
        reports = [
            Report(epoch, [(u, c, True) for u, c, _ in grants], [(g[0], 3) for g in grants])
            for epoch, grants in access_point.handle(reports, Question(first, (), (), 20)).decisions
        ]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < access_point.footprint()
