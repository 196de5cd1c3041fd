"""How well the policies do. These are smaller runs than the ones that the docs quote."""

import pytest

from aoisched.lab import compare, load_scenario
from tests.support.networks import scenario


def second_against_first(setting, policies, **options):
    return compare(setting, policies, **options).results[1].relative_cost.mean


def test_learning_the_rates_costs_under_one_percent():
    ratio = second_against_first(load_scenario("paper"), ["idx-v-r+known", "idx-v-r"], repeats=16)
    assert ratio < 1.01


def test_channels_jammed_at_the_start_are_fully_used_later():
    setting = load_scenario("jammed-start")
    policies = ["idx-v-r+known", "idx-v-r", "idx-v-r+empirical"]
    _, default, empirical = compare(setting, policies, repeats=4, window=(3_000, 4_000)).results
    assert default.relative_cost.mean < 1.03 < empirical.relative_cost.mean


def test_priced_halves_the_gap_to_the_bound():
    found = compare(
        load_scenario("crowded", epochs=2_000),
        ["idx-v-r", "priced"],
        repeats=4,
        window=(101, 2_000),
    )
    assert found.results[1].gap.mean < found.results[0].gap.mean / 2


def test_link_costs_little_where_links_do_not_differ():
    paper = load_scenario("paper", epochs=4_000)
    assert second_against_first(paper, ["idx-v-r", "priced+link"], repeats=3) < 1.01


@pytest.mark.parametrize("window", [(2_501, 3_000), (4_501, 5_000)])
def test_link_follows_a_jammer_within_500_epochs(window):
    jammer = load_scenario("jammer", epochs=window[1])
    policies = ["priced+known", "priced+link"]
    assert second_against_first(jammer, policies, repeats=2, window=window) < 1.05


@pytest.mark.parametrize(("name", "limit"), [("grenoble", 0.85), ("grenoble-random", 0.92)])
def test_priced_with_link_beats_the_default_on_the_real_trace(grenoble, name, limit):
    setting = load_scenario(name, trace=grenoble)
    assert second_against_first(setting, ["idx-v-r", "priced+link"], repeats=1) < limit


def test_dead_users_do_not_keep_priced_with_link_from_the_bound_on_the_real_trace(grenoble):
    trace = {
        "file": str(grenoble),
        "node": 0,
        "channels": [12, 13, 14, 17, 18, 19, 22, 23],
        "holding_costs": {"kind": "random"},
        "transmission_cost": [10, 20],
    }
    [result] = compare(scenario(epochs=20_000, trace=trace), ["priced+link"], repeats=1).results
    assert result.gap.mean < 0.012
