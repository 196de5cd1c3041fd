"""From a scenario or a driver to the scheduler's decisions, with blocks and measurements."""

import itertools
import random
from dataclasses import replace

import numpy as np
import pytest

from aoisched.client import (
    AccessPoint,
    Channel,
    Measurement,
    Outcome,
    Report,
    User,
    resource_units,
)
from aoisched.core.messages import Question
from aoisched.core.network.costs import CostTables
from aoisched.lab import compare, load_scenario
from aoisched.lab.optimum import Problem
from aoisched.lab.policy_cost import IDLE, RULES, BatchPolicy
from aoisched.lab.run import play
from aoisched.sim.world import World
from tests.sim.test_access_point import assert_books_agree, simulate
from tests.support import networks
from tests.support.networks import EVERY_POLICY, share_a_block
from tests.support.processes import Scrape, aoisched_here, free_port


def random_access_point(rng, policy):
    """Ids recur from draw to draw, with other blocks: a standard layout's, or any."""
    units = [unit.blocks for unit in resource_units(20)]
    if rng.random() < 0.5:
        units = [rng.sample(range(6), rng.randint(0, 3)) for _ in units]
    ids = rng.sample(range(12), rng.randint(3, 10))
    channels = [Channel(f"c{m}", rng.random(), None, rng.choice(units)) for m in ids]
    users = [
        User(f"u{n}", sorted(rng.uniform(0, 20) for _ in range(6)), rng.choice([0, 0, 0.3]))
        for n in rng.sample(range(12), rng.randint(2, 10))
    ]
    return AccessPoint("x", users, channels, policy, rng.choice([0, 0, 3]))


def radio(rng, access_point, grants):
    outcomes = [Outcome(*grant[:2], rng.random() < 0.7) for grant in grants]
    return outcomes, [Measurement(rng.choice(access_point.users).id, [rng.gauss(0, 5)])]


@pytest.mark.parametrize("seed", range(len(EVERY_POLICY)))
def test_no_two_grants_of_the_scheduler_share_a_block(client, seed):
    """A planned epoch keeps its answer, so it is held to the blocks of its time."""
    rng, policy = random.Random(seed), EVERY_POLICY[seed]
    client.create_access_point(now := random_access_point(rng, policy))
    planned, crowded = {}, 0
    for epoch in range(1, 200):
        if rng.random() < 0.08:
            old, now = now, random_access_point(rng, policy)
            client.update_access_point(
                "x",
                users=now.users,
                channels=now.channels,
                remove_user_ids={u.id for u in old.users} - {u.id for u in now.users},
                remove_channel_ids={c.id for c in old.channels} - {c.id for c in now.channels},
                max_transmissions=now.max_transmissions,
            )
        away = {"unavailable_channel_ids": [c.id for c in now.channels if rng.random() < 0.1]}
        if rng.random() < 0.3:
            decisions = client.plan("x", epoch, rng.randint(1, 8), **away)
        else:
            decisions = [client.schedule("x", epoch, **away)]
        for each in (each for each in decisions if each.epoch not in planned):
            planned[each.epoch] = each.assignments
            assert not share_a_block(now, [grant.channel_id for grant in each.assignments])
            crowded += len(each.assignments) > 1
        client.plan("x", 0, 0, [Report(epoch, *radio(rng, now, planned[epoch]))])
    assert crowded > 50


@pytest.mark.parametrize("seed", range(len(EVERY_POLICY)))
@pytest.mark.parametrize("language", ["python", "c++"])
def test_no_two_grants_of_a_driver_share_a_block(start_driver, client, seed):
    """Through updates while plans are on the air, and with a scheduler or on the fallback."""
    rng, policy = random.Random(seed), EVERY_POLICY[seed]
    now = random_access_point(rng, policy)
    planned = start_driver(now, frame=5, lead=3, lock_step=True)
    alone = start_driver(now, f"127.0.0.1:{free_port()}")
    crowded = 0
    for slot in range(120):
        if rng.random() < 0.08:
            now = random_access_point(rng, policy)
            planned.update(now)
            alone.update(now)
        for driver in (planned, alone):
            grants = driver.assignments(slot)
            assert not share_a_block(now, dict(grants).values())
            crowded += len(grants) > 1
            driver.report(slot, *radio(rng, now, grants))
    planned.close()
    assert (planned.statistics().dropped_reports, alone.statistics().dropped_reports) == (0, 0)
    assert (client.get_status("x").epoch_count, crowded > 60) == (120, True)


@pytest.mark.parametrize("name", RULES)
def test_exact_evaluation_decides_as_the_scheduler_does(name):
    tables = [[1, 2, 4, 8], [1, 3, 9], [2, 5, 5, 20]]
    costs, rates, blocks = [1, 0, 2, 0.5], [0.25, 0.5, 0.875, 0.75], [(0,), (1,), (0, 1), (2, 3)]
    network = CostTables.of(tables), np.array(rates)[:, None], np.array(costs)
    batch = BatchPolicy(Problem(*network, blocks=blocks), name)
    for ages in itertools.product(*(range(1, len(table) + 1) for table in tables)):
        core = networks.core_access_point(tables, zip(costs, rates, blocks, strict=True), name)
        networks.set_ages(core, ages)
        grants = {grant[:2] for grant in networks.ask(core, Question(1)).assignments}
        chosen = enumerate(batch.decide(np.array([ages]))[0])
        assert grants == {(f"u{n}", f"c{m}") for m, n in chosen if n != IDLE}, ages


@pytest.mark.parametrize("name", ["resource-units", "sounding"])
def test_the_lab_and_the_server_decide_alike(server, client, name):
    scenario = load_scenario(name)
    [simulated] = simulate(server.address, 300, of=scenario)
    assert_books_agree(client.get_status("a"), simulated)
    list(play(world := World(scenario, 0), scenario.policy, 300))
    assert world.books == simulated.world.books


def test_the_status_and_the_metrics_tell_how_much_measurements_predict(server, client):
    simulate(server.address, 1_500, of=load_scenario("sounding"))
    gain = client.get_status("a").measurement_gain
    assert 0.05 < gain < 1
    assert Scrape(server).value("aoisched_measurement_gain_ratio", access_point="a") == gain
    shown = aoisched_here("status", "a", "--server", server.address).stdout
    assert f"Signal strengths remove {gain:.0%}" in shown


def age(scenario):
    return compare(scenario, ["priced+link"], repeats=1).results[0].age.mean


def test_choosing_the_units_beats_the_best_equal_split():
    own, split = (age(load_scenario("resource-units", epochs=2_000, tones=t)) for t in ([], [52]))
    assert own < 0.7 * split


def test_sounding_lowers_the_age_where_links_fade():
    scenario = load_scenario("sounding", epochs=3_000)
    assert age(scenario) < 0.95 * age(replace(scenario, sounding=None))
