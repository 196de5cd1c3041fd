import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoisched.core.formulas.bound import lower_bound
from aoisched.core.network.costs import CostTables
from tests.support import networks, plain

small_networks = given(
    st.lists(networks.cost_tables, min_size=1, max_size=6),
    st.lists(networks.transmission_costs, min_size=1, max_size=3),
    st.integers(0, 2),
    st.randoms(),
)


@small_networks
def test_the_bound_is_the_optimum_of_the_whole_linear_program(tables, costs, most, random):
    rates = np.array([[random.randint(0, 8) / 8 for _ in tables] for _ in costs])
    found = lower_bound(CostTables.of(tables), rates, np.array(costs), most)
    expected, _ = plain.relaxed_optimum(tables, rates, costs, most)
    assert (found.cost, found.converged) == (pytest.approx(expected, abs=1e-5), True)


@small_networks
def test_the_bound_allows_for_budgets_as_the_whole_program_does(tables, costs, most, random):
    rates = np.array([[random.randint(1, 8) / 8 for _ in tables] for _ in costs])
    shares = [random.choice([0.02, 0.1, 0.3, 0.0, 1.0]) for _ in tables]
    found = lower_bound(CostTables.of(tables), rates, np.array(costs), most, np.array(shares))
    expected, _ = plain.relaxed_optimum(tables, rates, costs, most, shares)
    assert (found.cost, found.converged) == (pytest.approx(expected, abs=1e-5), True)


@small_networks
def test_the_bound_allows_for_blocks_as_the_whole_program_does(tables, costs, most, random):
    costs = costs * 2
    rates = np.array([[random.randint(0, 8) / 8 for _ in tables] for _ in costs])
    blocks = [tuple(random.sample(range(4), random.randint(0, 3))) for _ in costs]
    shares = [random.choice([0.1, 0.0, 0.0]) for _ in tables]
    network = CostTables.of(tables), rates, np.array(costs), most, np.array(shares)
    found = lower_bound(*network, blocks=blocks)
    expected, _ = plain.relaxed_optimum(tables, rates, costs, most, shares, blocks)
    assert (found.cost, found.converged) == (pytest.approx(expected, abs=1e-5), True)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e200])
def test_the_bound_holds_at_size_and_in_any_unit(unit):
    rng = np.random.default_rng(0)
    tables = [np.sort(rng.uniform(0, 20, rng.integers(2, 15))) for _ in range(30)]
    rates, costs = rng.uniform(0, 1, (6, 30)), rng.uniform(0, 10, 6)
    expected, _ = plain.relaxed_optimum(tables, rates, costs)
    found = lower_bound(CostTables.of([unit * table for table in tables]), rates, unit * costs)
    assert found.cost / unit == pytest.approx(expected, rel=1e-7)


def test_a_search_that_is_cut_short_says_so_and_still_gives_a_bound():
    found = lower_bound(CostTables.of([[2, 5], [3, 9]]), np.array([[0.5]]), np.ones(1), seconds=0)
    assert (found.cost, found.converged) == (5, False)


def test_without_channels_everybody_pays_the_last_cost():
    assert lower_bound(CostTables.of([[2, 5], [3, 9]]), np.empty((0, 1)), np.empty(0)).cost == 14
