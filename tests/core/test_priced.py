import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoisched.core.formulas.index import worth_tables
from aoisched.core.formulas.response import settle
from aoisched.core.formulas.selection import by_total
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import Change, Channel, User
from aoisched.core.network.costs import CostTables
from aoisched.core.policies.prices import marginal_values
from tests.support import networks, plain
from tests.support.networks import ask, core_access_point, drive, tell


def network(seed, users=12, channels=3):
    rng = np.random.default_rng(seed)
    tables = [np.sort(rng.uniform(0, 20, rng.integers(4, 12))) for _ in range(users)]
    return tables, rng.uniform(0, 5, channels), rng.uniform(0.4, 0.95, (channels, users))


@given(st.lists(networks.cost_tables, min_size=1, max_size=4), st.randoms())
def test_the_value_functions_solve_each_users_equation(tables, random):
    rates = np.array([[random.choice([0.0, 0.25, 0.7, 1.0]) for _ in tables] for _ in range(2)])
    charges = np.array([random.choice([0.5, 2.0, 9.0]) for _ in range(2)])
    packed = CostTables.of(tables)
    own = np.array([random.choice([0.0, 1.5]) for _ in tables])
    worth, averages, use = worth_tables(packed, 1), np.empty(len(tables)), np.zeros(rates.T.shape)
    settle(packed.layout, (rates, charges, own), 0, len(tables), worth, averages, use)
    for n, table in enumerate(tables):
        following = worth[packed.starts[n] : packed.ends[n]]
        values = np.append(0, following[:-1])
        gains = np.maximum(
            (rates[:, n, None] * following - charges[:, None] - own[n]).max(axis=0), 0
        )
        expected = np.array(table) + following - gains
        assert values + averages[n] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_a_marginal_value_is_what_a_twin_channel_adds_to_the_best_matching(seed):
    weights = np.random.default_rng(seed).uniform(-2, 10, (3, 2 + seed % 4))

    def best(matrix):
        return max(sum(matrix[p] for p in each.items()) for each in plain.matchings(*matrix.shape))

    expected = [best(np.vstack([weights, row])) - best(weights) for row in weights]
    pairs, values = np.empty((min(weights.shape), 2), np.int64), np.empty(len(weights))
    count = by_total(weights, np.zeros(weights.shape[1]), pairs)
    marginal_values(weights, pairs[:count], False, values)
    assert values == pytest.approx(expected)


@pytest.mark.parametrize("unit", [1e-6, 37.0, 1e9])
@pytest.mark.parametrize("estimator", ["channel", "link"])
def test_the_unit_of_cost_changes_no_decision(unit, estimator):
    tables, costs, rates = network(1)

    def decisions(scale):
        scaled, channels = [scale * t for t in tables], [(scale * cost,) for cost in costs]
        access_point = core_access_point(scaled, channels, "priced", estimator)
        return drive(access_point, lambda m, n: rates[m, n], 400), access_point.policy.prices

    (plain_pairs, plain_prices), (pairs, prices) = decisions(1), decisions(unit)
    assert pairs == plain_pairs
    assert prices == pytest.approx(unit * plain_prices)


def test_prices_come_close_to_the_duals_of_the_linear_program():
    tables, costs, rates = network(2, users=30, channels=6)
    rates = np.tile(rates[:, :1], 30)
    access_point = core_access_point(tables, list(zip(costs, rates[:, 0], strict=True)), "priced")
    drive(access_point, lambda m, n: rates[m, n], 1_500)
    _, duals = plain.relaxed_optimum(tables, rates, costs)
    assert access_point.policy.prices == pytest.approx(duals, rel=0.25)


def test_a_channel_that_nobody_has_to_wait_for_has_no_price():
    access_point = core_access_point([[1, 5, 9]] * 2, [(1, 0.9)] * 3, "priced")
    drive(access_point, lambda m, n: 0.9, 200)
    assert access_point.policy.prices.tolist() == [0, 0, 0]


def test_prices_follow_joins_and_leaves():
    tables, costs, _ = network(3)
    access_point = core_access_point(tables, [(cost, 0.8) for cost in costs], "priced")

    def price_after(change):
        before = access_point.policy.prices[0]
        access_point.reconfigure(change.applied_to(access_point.config))
        assert access_point.policy.prices[0] == before
        drive(access_point, lambda m, n: 0.8, 600)
        return access_point.policy.prices[0]

    usual = price_after(Change())
    crowded = price_after(Change([User(f"u{12 + n}", table) for n, table in enumerate(tables)]))
    relieved = price_after(Change(channels=[Channel(f"c{3 + m}", 1, 0.8) for m in range(9)]))
    assert relieved < usual < crowded


def test_nobody_holds_out_for_a_channel_that_is_never_available():
    def cost(channels, unavailable):
        access_point = core_access_point([range(1, 15)] * 2, channels, "priced")
        for epoch in range(1, 300):
            decision = ask(access_point, Question(epoch, (), unavailable))
            tell(access_point, Report(epoch, [(u, c, True) for u, c, _ in decision.assignments]))
        return access_point.books.ledger.recent_cost

    assert cost([(10, 1.0), (0, 1.0)], ["c1"]) == pytest.approx(cost([(10, 1.0)], []), rel=0.01)
