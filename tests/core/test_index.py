import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoisched.core.formulas import index
from aoisched.core.formulas.index import index_table
from aoisched.core.network.costs import CostTables
from tests.support import networks, plain
from tests.support.known_values import INDICES


def current_indices(tables, transmission_costs, ages, rates):
    costs = np.array(transmission_costs, dtype=float)
    return index.current_indices(CostTables.of(tables), np.array(ages), np.array(rates), costs)


@pytest.mark.parametrize(("costs", "rate", "transmission_cost", "expected"), INDICES)
def test_indices_match_a_general_whittle_solver(costs, rate, transmission_cost, expected):
    assert index_table(costs, rate, transmission_cost) == pytest.approx(expected, abs=1e-8)
    ages = range(1, len(costs) + 1)
    at_each_age = current_indices([costs] * len(costs), [transmission_cost], ages, [[rate]])
    assert at_each_age[0] == pytest.approx(expected, abs=1e-8)


@given(networks.cost_tables, st.floats(0.1, 1), networks.transmission_costs, st.data())
def test_waiting_and_sending_are_equal_when_the_charge_is_the_index(costs, rate, cost, data):
    age = data.draw(st.integers(0, len(costs) - 1))
    index = index_table(costs, rate, cost)[age]
    waiting, sending = plain.q_factors(costs, rate, cost + index)
    assert waiting[age] == pytest.approx(sending[age], abs=1e-6)
    waiting, sending = plain.q_factors(costs, rate, cost + index + 0.5)
    assert waiting[age] < sending[age]


def test_a_dead_channel_has_the_index_minus_tau():
    assert index_table([1, 5, 9], 0, 2).tolist() == [-2, -2, -2]


@pytest.mark.parametrize("per_link", [False, True])
@pytest.mark.parametrize("lengths", [[1], [3, 7, 1, 7], [2] * 140 + [5, 17, 300]])
def test_all_pairs_at_once_match_the_plain_formula(lengths, per_link):
    rng = np.random.default_rng(len(lengths))
    tables = [np.sort(rng.uniform(0, 20, length)) for length in lengths]
    rates = rng.choice([0, 0.03, 0.5, 0.875, 1], (3, len(tables) if per_link else 1))
    costs = np.array([0, 1.5, 12])
    ages = np.array([rng.integers(1, length + 3) for length in lengths])
    found = current_indices(tables, costs, ages, rates)
    for (m, n), rate in np.ndenumerate(np.broadcast_to(rates, found.shape)):
        expected = float(plain.index(tables[n], rate, costs[m], int(ages[n])))
        assert found[m, n] == pytest.approx(expected, rel=1e-11, abs=1e-10)


def test_a_flat_table_has_an_index_of_exactly_zero_beside_a_huge_one():
    assert current_indices([[1e200, 2e200], [0.1] * 9], [0], [1, 7], [[0.3]])[0, 1] == 0
