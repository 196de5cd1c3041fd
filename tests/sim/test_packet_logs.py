import json

import numpy as np
import pytest

from aoisched.lab import compare, export
from aoisched.sim import InputError, load_scenario
from aoisched.sim.world import World
from tests.support.processes import aoisched_here

FATES = {
    ("pump", 11): "1100001111",
    ("pump", 12): "10",
    ("valve", 11): "0111111110",
    ("x", 11): "0",
}
ROWS = [
    (0.1 * k, sender, channel, int(fate))
    for (sender, channel), fates in FATES.items()
    for k, fate in enumerate(fates)
]
LOG = "time,sender,channel,success\n" + "".join("{:.1f},{},{},{}\n".format(*r) for r in ROWS[::-1])


@pytest.fixture
def log(tmp_path):
    (path := tmp_path / "plant.csv").write_text(LOG)
    return path


@pytest.mark.parametrize(
    "saved",
    [
        LOG,
        LOG.replace(",", ";")
        .replace(".", ",")
        .replace(";1\n", ";TRUE\n")
        .replace(";0\n", ";FALSE\n"),
        "Exported from the gateway\n\n" + LOG.replace("time,sender", "Time (s),Node ID"),
        LOG.replace("\n0.", "\n2026-03-01 10:00:0"),
    ],
    ids=range(4),
)
@pytest.mark.parametrize("epochs", [20, 1_000])
def test_each_link_loses_exactly_the_packets_that_it_lost(log, saved, epochs):
    log.write_text(saved)
    world, fates = World(load_scenario(trace=log, epochs=epochs), 0), ""
    assert [user.id for user in world.users] == ["pump", "valve"]
    for _ in range(20):
        world.begin_epoch()
        assert world.rates[1].tolist() == [world.books.epochs % 2 == 0, 0]
        fates += str(int(world.transmit([("pump", "11")])[0].delivered))
    assert fates == FATES["pump", 11] * 2


def test_an_outcome_that_is_neither_is_named(log):
    log.write_text(LOG.replace("x,11,0", "x,11,0.5"))
    with pytest.raises(InputError, match=r"line 2: success is '0\.5'"):
        load_scenario(trace=log)


@pytest.mark.parametrize("column", ["success", "pdr"])
def test_no_bound_is_shown_for_single_packets(log, column):
    log.write_text(LOG.replace("success", column))
    found = compare(load_scenario(trace=log, epochs=50), ["idx-v-r"], repeats=2)
    assert np.isnan(found.lower_bound.mean)
    document = json.loads(export.as_json(found))
    assert (document["lower_bound"]["mean"], document["results"][0]["gap"]) == (None, None)
    assert "nan" not in export.as_csv(found)


def test_the_commands_need_no_scenario_and_name_the_site(log):
    shown = aoisched_here("trace", log, "--links").stdout
    assert "plant.csv: 2 users on channels 11-12; times 0 to 0.9" in shown
    assert "pump   60▓ 50▒" in shown
    options = "--trace", log, "--epochs", 20, "--repeats", 1, "--jobs", 1, "--no-plot"
    for scenario in ([], ["grenoble", "--channels", "all"]):
        done = aoisched_here("compare", *scenario, *options)
        assert done.stdout.startswith("plant: epochs 1 to 20, one run")
        assert "lower bound" not in done.stdout
        assert "never heard on these channels: x" in done.stderr


SIGNALS = "time,src,ch,ok,RSSI (dBm)\n1,a,11,1,-70\n2,a,11,0,\n3,a,11,1,\u221272 dBm\n" + "".join(
    f"{k},{link},1,{level - k}\n" for link, level in (("a,12", -50), ("b,11", -80)) for k in (1, 2)
)


def measured(world, pairs):
    world.begin_epoch()
    world.transmit(pairs)
    return {m.user_id: np.nan_to_num(m.signal_db).tolist() for m in world.measurements()}


def test_a_replay_measures_each_packet_that_it_delivers(log):
    log.write_text(SIGNALS)
    world = World(load_scenario(trace=log), 0)
    found = [measured(world, [("a", "11")]) for _ in range(4)]
    assert found == [{"a": [-70, 0]}, {}, {"a": [-72, 0]}, {"a": [-70, 0]}]
    assert not measured(World(load_scenario(trace=log, signal_column="none"), 0), [("a", "11")])


def test_sounding_measures_the_logged_strengths_of_users_without_a_grant(log):
    log.write_text(SIGNALS)
    (path := log.with_name("s.toml")).write_text(
        '[trace]\nfile = "plant.csv"\nholding_costs = [1, 2]\n[sounding]\nperiod = 2\n'
    )
    world = World(load_scenario(path), 0)
    assert [measured(world, []) for _ in range(2)] == [{"a": [-70, -51]}, {"b": [-82, 0]}]
