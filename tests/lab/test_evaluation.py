import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoisched.core.messages import Question
from aoisched.core.network.costs import CostTables
from aoisched.lab import evaluate, load_scenario
from aoisched.lab.optimum import Problem
from aoisched.lab.paper import paper_scenario
from aoisched.lab.policy_cost import IDLE, RULES, BatchPolicy
from aoisched.sim import InputError
from tests.support import networks, plain
from tests.support.known_values import LONG_RUN_COSTS
from tests.support.networks import ask

small_tables = st.lists(networks.cost_tables.map(lambda t: t[:4]), min_size=1, max_size=3)
small_channels = st.lists(
    st.tuples(networks.transmission_costs, networks.rates), min_size=1, max_size=3
)


def evaluated(tables, rates, costs, **keys):
    users = [{"id": n, "holding_costs": table} for n, table in enumerate(tables)]
    channels = [
        {"id": m, "success_rate": rate, "transmission_cost": cost}
        for m, (rate, cost) in enumerate(zip(rates, costs, strict=True))
    ]
    return evaluate(networks.scenario(users=users, channels=channels, **keys))


def test_with_one_receiver_a_worse_channel_is_as_good_as_none():
    tables = [[1, 2, 4, 8], [1, 3, 9], [2, 5, 5, 20]]
    limited = evaluated(tables, [0.6, 0.9], [1, 1], max_transmissions=1)
    alone = evaluated(tables, [0.9], [1])
    assert limited.costs == pytest.approx(alone.costs)
    assert limited.lower_bound == pytest.approx(alone.lower_bound)


@pytest.mark.parametrize(("tables", "rates", "costs", "expected"), LONG_RUN_COSTS)
def test_exact_costs_match_another_solver(tables, rates, costs, expected):
    found = evaluated(tables, rates, costs)
    figures = found.costs | {"lower_bound": found.lower_bound}
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=1e-5)


@settings(max_examples=40)
@given(small_tables, small_channels)
def test_bound_optimum_and_policies_are_in_order_and_match_the_whole_chain(tables, channels):
    costs, rates = zip(*channels, strict=True)
    found = evaluated(tables, rates, costs)
    assert found.lower_bound <= found.costs["opt"] + 1e-6
    for name in RULES:
        assert found.costs["opt"] <= found.costs[name] + 1e-6

        def choose(ages, name=name):
            return plain.decide(name, tables, rates, costs, ages)

        expected = plain.chain_cost(tables, rates, costs, choose)
        assert found.costs[name] == pytest.approx(expected, abs=1e-6)


@given(networks.cost_tables, small_channels)
def test_one_user_reaches_the_bound(table, channels):
    costs, rates = zip(*channels, strict=True)
    found = evaluated([table], rates, costs)
    assert found.costs["opt"] == pytest.approx(found.lower_bound, abs=1e-6)


def test_a_periodic_chain_has_the_cost_of_its_cycle():
    found = evaluated([[1, 2, 3, 4, 5]] * 3, [1], [0.5])
    assert found.costs == pytest.approx(dict.fromkeys(["opt", *RULES], 1 + 2 + 3 + 0.5))


@pytest.mark.parametrize("name", RULES)
@settings(max_examples=15)
@given(small_tables, small_channels)
def test_the_rules_for_many_states_are_those_of_the_core(name, tables, channels):
    costs, rates = np.array(channels).T
    policy = BatchPolicy(Problem(CostTables.of(tables), rates[:, None].copy(), costs.copy()), name)
    states = np.array(list(itertools.product(*(range(1, len(table) + 1) for table in tables))))
    for ages, chosen in zip(states, policy.decide(states), strict=True):
        access_point = networks.core_access_point(tables, channels, name)
        networks.set_ages(access_point, ages)
        expected = {(u, c) for u, c, _ in ask(access_point, Question()).assignments}
        assert {(f"u{n}", f"c{m}") for m, n in enumerate(chosen) if n != IDLE} == expected


def test_the_case_that_exhausted_the_papers_memory_is_solved():
    found = evaluate(paper_scenario(4, 2, seed=0))
    assert found.lower_bound < found.costs["opt"] < found.costs["idx-v-r"] < found.costs["m-S"]


def test_a_larger_problem_says_so_and_still_gets_its_bound():
    heard = []
    found = evaluate(load_scenario("paper"), on_note=heard.append)
    assert (found.costs, found.notes) == ({}, heard)
    assert "10,000,000,000 states are past the limit" in heard[0]
    assert 80 < found.lower_bound < 120


def test_with_a_budget_there_is_only_the_bound():
    user = {"id": "u", "holding_costs": {"kind": "linear"}, "max_grant_share": 0.25}
    found = evaluate(networks.scenario(users=[user], channels=[{"id": "c", "success_rate": 1}]))
    assert (found.costs, "max_grant_share" in found.notes[0]) == ({}, True)
    assert found.lower_bound == pytest.approx((1 + 2 + 3 + 4) / 4, rel=1e-3)


def test_a_network_that_changes_has_no_exact_cost():
    with pytest.raises(InputError, match="use compare"):
        evaluate(load_scenario("jammer"))
