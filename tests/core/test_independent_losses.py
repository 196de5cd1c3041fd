"""In the paper's own world, the model of outages must change nothing."""

import numpy as np
import pytest

from aoisched.core.status import Condition, status_of
from tests.support import plain
from tests.support.networks import core_access_point, drive

INDEX_POLICIES = pytest.mark.parametrize("policy", ["idx-v", "idx-v-r", "idx-c", "idx-c-r"])


def known_network(policy, rates, users, seed):
    rng = np.random.default_rng(seed)
    tables = [np.sort(rng.uniform(0, 20, 10)).tolist() for _ in range(users)]
    costs = rng.uniform(0, 3, len(rates)).tolist()
    return tables, costs, core_access_point(tables, list(zip(costs, rates, strict=True)), policy)


@INDEX_POLICIES
@pytest.mark.parametrize(
    ("rates", "users"), [([0.1], 3), ([0.1, 0.2, 0.3], 7), ([0.55, 0.9, 1.0], 6)], ids=str
)
def test_with_known_rates_every_decision_is_the_papers(policy, rates, users):
    tables, costs, access_point = known_network(policy, rates, users, seed=users)
    rng = np.random.default_rng(list(policy.encode()))
    for epoch in range(1_500):
        expected = plain.decide(policy, tables, rates, costs, access_point.books.ages.tolist())
        [pairs] = drive(access_point, lambda m, n: rates[m], 1, rng)
        assert dict(pairs) == expected, epoch
        if epoch % 50 == 49:
            status = status_of(access_point)
            assert not status.census.counts[Condition.NOT_ANSWERING]
            assert not status.losses_have_memory


@INDEX_POLICIES
@pytest.mark.parametrize("rate", [0.1, 0.3, 0.9])
def test_with_known_rates_a_dead_user_is_still_set_aside(policy, rate):
    linear = np.arange(1, 31)
    access_point = core_access_point([2 * linear, linear, linear, linear], [(0, rate)], policy)
    history = drive(access_point, lambda m, n: rate * (n > 0), 1_500)
    assert sum(pairs == [(0, 0)] for pairs in history[500:]) < 150
    is_absent = status_of(access_point).conditions == Condition.NOT_ANSWERING
    assert is_absent.tolist() == [True, False, False, False]
