"""How well the policies do. These are smaller runs than the ones that the docs quote."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from aoisched.client import Policy
from aoisched.lab import compare, load_scenario
from aoisched.lab.run import BLIND, checked_policy, play
from aoisched.sim.world import World
from tests.benchmarks.radio_settings import faded, mean_age
from tests.support.networks import scenario
from tests.support.plain import delayed_optimum


def second_against_first(setting, policies, repeats, window=None):
    """As `compare` would say, without the time that it takes over the bound."""
    first, last = window or (1, setting.epochs)

    def cost(policy, seed):
        world = World(setting, seed)
        epochs = play(world, checked_policy(policy), last, BLIND in policy)
        totals = [0, *(world.books.total_cost for _ in epochs)]
        return totals[last] - totals[first - 1]

    return np.mean([cost(policies[1], seed) / cost(policies[0], seed) for seed in range(repeats)])


def test_learning_the_rates_costs_under_one_percent():
    ratio = second_against_first(load_scenario("paper"), ["idx-v-r+known", "idx-v-r"], repeats=8)
    assert ratio < 1.01


def test_channels_jammed_at_the_start_are_fully_used_later():
    setting = load_scenario("jammed-start")
    default, empirical = (
        second_against_first(setting, ["idx-v-r+known", policy], repeats=1, window=(3_000, 4_000))
        for policy in ("idx-v-r", "idx-v-r+empirical")
    )
    assert default < 1.03 < empirical


def test_priced_halves_the_gap_to_the_bound():
    found = compare(
        load_scenario("crowded", epochs=2_000),
        ["idx-v-r", "priced"],
        repeats=2,
        window=(101, 2_000),
    )
    assert found.results[1].gap.mean < found.results[0].gap.mean / 2


def test_link_costs_little_where_links_do_not_differ():
    paper = load_scenario("paper", epochs=4_000)
    assert second_against_first(paper, ["idx-v-r", "priced+link"], repeats=2) < 1.01


@pytest.mark.parametrize("window", [(2_501, 3_000), (4_501, 5_000)])
def test_link_follows_a_jammer_within_500_epochs(window):
    jammer = load_scenario("jammer", epochs=window[1])
    policies = ["priced+known", "priced+link"]
    assert second_against_first(jammer, policies, repeats=1, window=window) < 1.05


@pytest.mark.parametrize(("name", "limit"), [("grenoble", 0.74), ("grenoble-random", 0.84)])
def test_priced_with_link_beats_round_robin_and_the_default_on_the_real_trace(
    grenoble, name, limit
):
    setting = load_scenario(name, trace=grenoble, epochs=5_000)
    assert second_against_first(setting, ["round-robin", "priced+link"], repeats=1) < limit
    assert second_against_first(setting, ["idx-v-r", "priced+link"], repeats=1) < 1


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


@pytest.mark.parametrize(
    ("name", "policy", "limit"), [("paper", "idx-v-r", 1.1), ("crowded", "priced", 1.2)]
)
def test_planning_a_frame_ahead_costs_little(name, policy, limit):
    instant, planned = (
        compare(load_scenario(name, epochs=800, frame=frame), [policy], repeats=2).results[0]
        for frame in (1, 10)
    )
    assert instant.cost.mean < planned.cost.mean < limit * instant.cost.mean


@pytest.mark.parametrize(
    ("name", "limit"), [("factory", 1), ("paper", 0.9), ("sensors", 0.9), ("jammed-start", 1.02)]
)
def test_long_frames_still_hold_up_against_round_robin(name, limit):
    setting = load_scenario(name, epochs=2_000, frame=101)
    assert second_against_first(setting, ["round-robin", "priced+link"], repeats=1) < limit


@pytest.mark.parametrize("lead", [1, 2])
def test_plans_are_close_to_the_exact_optimum_of_the_delayed_problem(lead):
    tables, rate = [[1, 2, 4, 8], [1, 3, 9], [2, 2, 5, 5, 20]], 0.7
    setting = scenario(
        epochs=6_000,
        timing={"frame": 1, "lead": lead},
        users=[{"id": n, "holding_costs": table} for n, table in enumerate(tables)],
        channels=[{"id": "c", "success_rate": rate, "transmission_cost": 0.5, "known": True}],
    )
    [result] = compare(setting, ["priced"], repeats=1).results
    assert result.cost.mean == pytest.approx(delayed_optimum(tables, [rate], [0.5], lead), rel=0.03)


def test_two_receivers_on_sixteen_channels_come_close_to_the_bound(grenoble):
    setting = load_scenario(
        "grenoble", trace=grenoble, channels=range(11, 27), max_transmissions=2, epochs=6_000
    )
    assert 0 < compare(setting, ["priced+link"], repeats=1).results[0].gap.mean < 0.03


@pytest.mark.parametrize(
    ("policy", "frame", "kind", "limit"),
    [
        ("idx-v-r", 1, "periodic", 0.75),
        ("priced+link", 1, "periodic", 0.75),
        ("idx-v-r", 10, "periodic", 0.85),
        ("idx-v-r", 1, "poisson", 1.0),
    ],
)
def test_knowing_when_samples_are_due_beats_calling_them_fresh(policy, frame, kind, limit):
    sampling = {"kind": kind, "period": [8, 24]}
    setting = scenario(
        epochs=2_500,
        timing={"frame": frame},
        users=[
            {"id": k, "count": 20, "holding_costs": {"kind": "linear", "ages": 80, "scale": k}}
            | {"sampling": sampling}
            for k in (1, 3)
        ],
        channels=[{"id": "c", "count": 4, "success_rate": [0.7, 0.9]}],
    )
    policies = [f"{policy}+blind", policy]
    assert second_against_first(setting, policies, repeats=1, window=(501, 2_500)) < limit


@pytest.mark.parametrize("policy", ["idx-v-r", "priced+link"])
def test_in_long_frames_a_user_keeps_moving_among_links_that_fade(policy):
    user = {"id": "u", "count": 24, "holding_costs": {"kind": "linear", "ages": 200}}
    setting = scenario(
        epochs=2_500,
        timing={"frame": 101},
        users=[user | {"link_fading": {"doppler": 0.003, "margin_db": [3, 18]}}],
        channels=[{"id": "c", "count": 4, "success_rate": 1}],
    )
    assert second_against_first(setting, ["round-robin", policy], repeats=1) < 1.1


def sensors_in_slotframes(**sampling):
    user = {"id": "u", "count": 12, "holding_costs": {"kind": "linear", "ages": 40}}
    return scenario(
        epochs=3_500,
        timing={"frame": 101},
        users=[user | {"sampling": {"kind": "periodic", "period": [14, 24]} | sampling}],
        channels=[{"id": "c", "success_rate": 0.9}],
    )


def late_cost(setting, policy):
    return compare(setting, [policy], repeats=1, window=(2_001, 3_500)).results[0].cost.mean


@pytest.mark.parametrize("policy", ["idx-v-r", "priced+link"])
def test_a_rhythm_still_counts_in_plans_that_reach_past_the_cost_table(policy):
    setting = sensors_in_slotframes()
    assert late_cost(setting, policy) < 0.8 * late_cost(setting, "round-robin")


def test_in_such_plans_a_sensor_that_halves_its_period_is_found_out():
    hastened = sensors_in_slotframes(period=40, changes=[{"epoch": 801, "period": 20}])
    steady = sensors_in_slotframes(period=20, changes=[{"epoch": 801}])
    assert late_cost(hastened, "idx-v-r") < 1.1 * late_cost(steady, "idx-v-r")


def test_equal_users_at_the_end_of_short_tables_are_all_served():
    setting = scenario(
        users=[{"id": "u", "count": 3, "holding_costs": [1, 2, 4]}],
        channels=[{"id": "11", "success_rate": 0.8}],
    )
    grants = Counter(sent[0].user_id for sent in play(World(setting, 0), Policy(), 900))
    assert list(grants.values()) == pytest.approx([300] * 3, rel=0.1)


@pytest.mark.parametrize("policy", ["idx-v-r", "priced+link"])
def test_a_mix_of_sensors_and_users_on_demand_beats_round_robin(policy):
    kinds = {4: "periodic", 2: "poisson", 1: None}
    users = [
        {"id": k, "count": 12, "holding_costs": {"kind": "linear", "ages": 80, "scale": k}}
        | {"sampling": kind and {"kind": kind, "period": [8, 24]}}
        for k, kind in kinds.items()
    ]
    setting = scenario(users=users, channels=[{"id": "c", "count": 4, "success_rate": 0.8}])
    assert second_against_first(setting, ["round-robin", policy], repeats=1) < 0.9


@pytest.mark.parametrize("seed", [10, 12])
def test_priced_leaves_no_old_user_waiting_over_a_doubt_about_its_only_link(seed):
    healthy = {"id": "u", "count": 8, "holding_costs": {"kind": "linear"}}
    dead = healthy | {"id": "x", "count": 4, "outages": [{"kind": "dead"}]}
    channels = [{"id": "c", "success_rate": [0.7, 0.9], "transmission_cost": 1}]

    def age(users):
        world = World(scenario(users=users, channels=channels), seed)
        epochs = play(world, checked_policy("priced+link"), 3_000)
        return np.mean([world.ages[-8:].mean() for _ in epochs][500:])

    assert age([dead, healthy]) < 1.06 * age([healthy])


@pytest.mark.parametrize("noise_db", [0, 6], ids=["constant", "noise"])
def test_measurements_that_predict_nothing_cost_next_to_nothing(noise_db):
    useless = faded("link_fading", 0.008, calibration=lambda n: {"scale": 0, "noise_db": noise_db})
    assert mean_age(useless, 1, 2_000) <= 1.02 * mean_age(replace(useless, sounding=None), 1, 2_000)
