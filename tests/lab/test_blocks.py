"""Exact costs, the load and the commands where channels overlap."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aoisched.lab import compare, evaluate, load_scenario
from aoisched.lab.load import load_of
from aoisched.lab.policy_cost import RULES
from aoisched.sim.world import World
from tests.support import networks, plain
from tests.support.networks import scenario
from tests.support.processes import aoisched_here

TABLES = [[1, 2, 4, 8], [1, 3, 9], [2, 5, 5, 20]]


def evaluated(tables, channels):
    """A channel is its cost, its rate and its blocks."""
    keys = "transmission_cost", "success_rate", "blocks"
    return evaluate(
        scenario(
            users=[{"id": n, "holding_costs": table} for n, table in enumerate(tables)],
            channels=[dict(zip(keys, each, strict=True), id=m) for m, each in enumerate(channels)],
        )
    )


def test_a_worse_channel_on_the_same_block_is_as_good_as_none():
    both = evaluated(TABLES, [(1, 0.6, [0]), (1, 0.9, [0]), (1, 0.5, [])])
    alone = evaluated(TABLES, [(1, 0.9, []), (1, 0.5, [])])
    assert both.costs["opt"] == pytest.approx(alone.costs["opt"])
    assert both.lower_bound == pytest.approx(alone.lower_bound)


@settings(max_examples=25)
@given(
    st.lists(networks.cost_tables.map(lambda table: table[:3]), min_size=1, max_size=3),
    st.lists(st.tuples(networks.transmission_costs, networks.rates), min_size=4, max_size=4),
)
def test_each_policy_takes_the_best_free_pair_per_block(tables, channels):
    (costs, rates), blocks = zip(*channels, strict=True), [[0], [1], [0, 1], [1, 2]]
    found = evaluated(tables, zip(costs, rates, blocks, strict=True))
    assert found.lower_bound <= found.costs["opt"] + 1e-6
    for name in RULES:

        def choose(ages, name=name):
            return plain.decide(name, tables, rates, costs, ages, blocks=blocks)

        assert found.costs[name] == pytest.approx(plain.chain_cost(tables, rates, costs, choose))
        assert found.costs["opt"] <= found.costs[name] + 1e-6


def test_a_wide_layout_is_too_large_for_exact_costs_and_says_so():
    users = [{"id": "u", "count": 8, "holding_costs": [1, 2], "packet_bytes": 100, "snr_db": 30}]
    found = evaluate(scenario(epoch="1ms", users=users, layout={"bandwidth_mhz": 160}))
    assert "actions are past the limit" in found.notes[0]
    assert found.lower_bound == pytest.approx(8, abs=1e-3)


def test_the_load_counts_the_blocks_that_a_packet_needs():
    # A mean age of 2.5 takes a delivery in every fourth epoch. Only four units fit 1,500 bytes.
    user = {"target": {"mean_age": 2.5}, "snr_db": 60}
    users = [user | {"id": "large", "count": 8, "packet_bytes": 1_500}]
    keys = {"epoch": "1ms", "layout": {"bandwidth_mhz": 20}}
    assert load_of(scenario(users=users, **keys)).total == pytest.approx(8 / 4 / 4)
    users.append(user | {"id": "small", "count": 29, "packet_bytes": 100})
    load = load_of(scenario(users=users, **keys))
    assert load.total == pytest.approx((8 * 2 + 29) / 4 / 9)
    assert load.shares["large-1"] == pytest.approx(2 * load.shares["small-1"])


def test_round_robin_on_a_layout_starves_nobody():
    found = compare(
        load_scenario("resource-units", epochs=1_000), ["round-robin"], repeats=1, per_user=True
    )
    assert max(user.mean_age for user in found.results[0].users) < 10


def test_a_layout_is_applied_changed_and_exported(server, client, tmp_path):
    def run(*words):
        return aoisched_here(*words, "--server", server.address).stdout

    (path := tmp_path / "wifi.toml").write_text(
        '[layout]\nbandwidth_mhz = 20\n[[users]]\nid = "u"\nholding_costs = [1, 2]\n'
    )
    run("apply", path)
    assert client.get_access_point("wifi").channels == networks.WIFI.channels
    path.write_text(run("export", "wifi"))
    assert tuple(World(load_scenario(path), 0).channels) == networks.WIFI.channels
    path.write_text(path.read_text().replace("blocks = [0, 1]\n", 'blocks = ["0-2"]\n'))
    assert "~ blocks of channels: ru52-1 ([0, 1] -> [0, 1, 2])" in run("apply", path)
