"""The load of targets, `check`, and `compare` with targets and deadlines."""

import csv
import json
import re

import numpy as np
import pytest
from scipy.optimize import linprog

from aoisched.client import AgeTarget, Policy
from aoisched.lab import compare, load_scenario
from aoisched.lab.freshness import AgeRecord
from aoisched.lab.load import least_deliveries, load_of
from aoisched.lab.run import play
from aoisched.sim.world import World
from tests.support.networks import scenario
from tests.support.processes import aoisched_here

# On a perfect channel, and with these costs, n users take turns and have a mean age of (n + 1)/2.
MOTES = """\
epoch = "2ms"

[[users]]
id = "mote"
count = 3
holding_costs = { kind = "linear" }
target = { mean_age = "8.4ms" }

[[channels]]
id = "c"
success_rate = 1
"""
STOP = """
[[users]]
id = "stop"
holding_costs = [1, 2]
target = { max_age = "4ms", late_share = 0.01 }
"""


@pytest.fixture
def run(tmp_path):
    def run_on(command, text, *options):
        (path := tmp_path / "cell.toml").write_text(text)
        return aoisched_here(command, path, *options)

    return run_on


def by_any_policy(target, rate, ages=150):
    """The fewest deliveries, by a linear program in the shares of epochs at each age.

    The variables are those shares while it waits, and then those while it transmits.
    """
    older = np.eye(ages, k=-1)
    older[-1, -1] = 1
    sent = (1 - rate) * older
    sent[0] += rate
    balance = np.hstack([older - np.eye(ages), sent - np.eye(ages)])
    age = np.tile(np.arange(1, ages + 1), 2)
    limits = (
        ([age], [target.mean_age_epochs])
        if target.mean_age_epochs
        else ([age > target.max_age_epochs], [target.late_share])
    )
    costs = np.repeat([0, rate], ages)
    found = linprog(costs, *limits, [*balance, np.ones(2 * ages)], [0] * ages + [1])
    return found.fun if found.success else np.inf


@pytest.mark.parametrize("rate", [0.4, 0.8, 1])
@pytest.mark.parametrize(
    "target",
    [
        *(AgeTarget(*each) for each in [(1, 0.3), (3, 0.01), (10, 0.2), (20, 0.001)]),
        *(AgeTarget(mean_age_epochs=mean) for mean in (1, 1.3, 4, 12.7)),
    ],
)
def test_no_policy_meets_a_target_with_fewer_deliveries(target, rate):
    assert least_deliveries(target, rate) == pytest.approx(by_any_policy(target, rate), rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "user", "load"),
    [
        ({}, {}, 0.4),
        ({"max_transmissions": 1}, {}, 0.8),
        ({"absences": [{"period": 5, "slots": ["0-3"]}]}, {}, 2),
        ({}, {"success_rates": {"c-2": 0}}, 0.8),
        ({}, {"success_rates": {"c-2": 0.5}}, 0.8 / 1.5),
        ({}, {"success_rates": {"c-2": 0.5}, "max_grant_share": 0.2}, 0.8),
        ({}, {"fading": {"doppler": 0.01, "margin_db": 0}}, 0.4),
    ],
)
def test_the_load_is_the_share_of_the_usable_slots(keys, user, load):
    """A mean age of 3 takes a delivery in every fifth epoch."""
    users = [{"id": "u", "count": 4, "target": {"mean_age": 3}} | user]
    channels = [{"id": "c", "count": 2, "success_rate": 1}]
    found = load_of(scenario(users=users, channels=channels, **keys))
    assert (found.total, sum(found.shares.values())) == pytest.approx((load, load), rel=1e-4)


def test_the_shipped_cell_has_forty_sensors_at_a_load_of_six_tenths():
    cell = load_scenario("cell")
    assert (len(cell.targets), load_of(cell).total) == (40, pytest.approx(0.6, abs=0.02))


def test_the_shipped_cell_meets_its_targets_and_round_robin_does_not():
    done = aoisched_here("check", "cell", "--epochs", 20_000)
    assert done.returncode == 0, done.stdout
    assert "MISSED" in done.stdout


def test_targets_that_are_met_have_their_margins_and_the_room_that_is_left(run):
    done = run("check", MOTES, "--epochs", 600, "--more", "mote")
    assert done.returncode == 0
    assert re.search(r"mote ×3 +mean ≤ 8.4 ms +mean [\d.]+ ms +met \+\d+% +met \+52%", done.stdout)
    assert "Every target is met.\nThe one that binds is mote" in done.stdout
    assert "These targets need 10,000 epochs" in done.stdout
    # Seven have a mean age of 4 epochs, and eight of 4.5.
    assert "room for 4 more of mote" in done.stdout
    assert "No scheduler could fit more in" in done.stdout


def test_it_runs_long_enough_for_the_share_that_it_judges(run):
    text = MOTES.replace('mean_age = "8.4ms"', 'max_age = "8ms", late_share = 0.0125')
    found = json.loads(run("check", text, "--json").stdout)
    assert (found["met"], found["epochs"], found["binding"]) == (True, 16_000, "mote")
    assert found["verdicts"][0]["worst"]["epoch_count"] == 16_000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MOTES + STOP + "link_quality = 0.5", "the target of stop: its best link delivers 50%"),
        (MOTES + STOP + "max_grant_share = 0.1", "at least 0.495 of the epochs, and its max_grant"),
        (MOTES + STOP + 'sampling = { kind = "periodic", period = 9 }', "too few samples"),
        (MOTES + STOP + 'outages = [{ kind = "dead" }]', "stop: nothing of it gets through"),
        (MOTES.replace("count = 3", "count = 9"), "No scheduler could meet them all"),
        (
            MOTES + "changes = [{ epoch = 100, success_rate = 0 }]",
            "This scheduler does not meet mote, though the bound leaves room",
        ),
    ],
)
def test_a_missed_target_is_put_down_to_its_cause(run, text, cause):
    done = run("check", text, "--epochs", 600, "--more", "mote")
    assert (done.returncode, done.stdout.count("o scheduler could")) == (1, "This" not in cause)
    assert cause in done.stdout
    assert "No more users fit" in done.stdout


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (MOTES.replace('epoch = "2ms"', ""), [], "the length of an epoch is unknown"),
        (MOTES.replace("target =", "# "), [], "no user has a target"),
        (MOTES + '[policy]\nname = "m-S"', [], "'m-S' cannot heed"),
        (
            MOTES + STOP + "joins_at = 5000",
            ["--epochs", 50],
            "'stop' is not there in epochs 6 to 55",
        ),
        (MOTES, ["--more", "door"], "no entry of users has the id 'door' ('mote')"),
        (MOTES, ["--epochs", 0], "--epochs"),
        ("[", [], "not valid TOML"),
    ],
)
def test_bad_input_is_no_verdict(run, text, options, message):
    done = run("check", text, *options)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_the_record_of_a_run_has_each_users_own_epochs():
    users = [
        {"id": "stop", "target": {"max_age": 3, "late_share": 0.1}},
        {"id": "visitor", "holding_costs": [1], "churn": {"mean_stay": 30, "mean_absence": 30}},
        {"id": "weak", "holding_costs": [1], "link_quality": 0.1},
    ]
    cell = scenario(users=users, channels=[{"id": "c", "success_rate": 0.8}])
    record = AgeRecord(world := World(cell, 1))
    record.watch(world, play(world, Policy("round-robin"), 700), 700)
    stop, _, weak = results = record.results()
    assert [(u.grant_count, round(u.mean_age * u.epoch_count), u.epoch_count) for u in results] == [
        *map(tuple, world.totals().T)
    ]
    world = World(cell, 1)
    ages = np.array([world.ages, *(world.ages for _ in play(world, Policy("round-robin"), 699))])
    assert (stop.late_share, weak.peak_age) == ((ages[:, 0] > 3).mean(), ages[:, 2].max())
    assert weak.age_percentiles.p90 == pytest.approx(np.percentile(ages[:, 2], 90), rel=0.1)


def test_compare_tells_whose_targets_each_policy_meets(run, tmp_path):
    text = (MOTES + STOP).replace('"mote"', '"=mote"')
    options = "--epochs", 500, "--window", "101:500", "--repeats", 2, "--jobs", 1
    done = run("compare", text, *options, "--users", "--plot", tmp_path / "plot.svg")
    # Four take turns: the ages are 1 to 4, and half of those are above 2.
    assert re.search(r"round-robin +3 of 4 +50× .* 5 ms", done.stdout)
    assert re.search(r"stop +200 +200 +5 ms +4 ms +8 ms +8 ms +8 ms +50% +50×", done.stdout)
    assert "m-S" not in done.stdout
    assert "use of its target" in (tmp_path / "plot.svg").read_text()
    options += "--no-plot", "-p", "round-robin"
    rows = [*csv.DictReader(run("compare", text, *options, "--users", "--csv").stdout.splitlines())]
    assert (rows[0]["user"], rows[0]["mean_age"], rows[3]["late_share"]) == (
        "'=mote-1",
        "2.5",
        "0.5",
    )
    [result] = json.loads(run("compare", text, *options, "--json").stdout)["results"]
    assert result["users"][3]["peak_age"] == 4


def test_without_targets_users_are_recorded_only_on_request():
    small = load_scenario("small", epochs=50)
    assert not compare(small, ["m-S"], repeats=1).results[0].users
    [result] = compare(small, ["m-S"], repeats=2, per_user=True).results
    assert np.mean([user.mean_age for user in result.users]) == pytest.approx(result.age.mean)


def test_costs_that_differ_a_thousandfold_stay_readable(run, tmp_path):
    text = """
    users = [
        { id = "stop", holding_costs = { kind = "step", deadline = 8, scale = 1000 } },
        { id = "slow", count = 20, holding_costs = { kind = "step", deadline = 25 } },
    ]
    channels = [{ id = "c", success_rate = 0.8 }]
    """
    options = "-p", "idx-v-r", "-p", "round-robin", "--repeats", 1, "--jobs", 1
    done = run("compare", text, *options, "--plot", tmp_path / "plot.svg")
    assert re.search(r"round-robin +[\d.]+ +\d+× +[\d,]+× ", done.stdout)
    assert not re.search(r"\d{4}\.\d+%", done.stdout)
    labels = re.findall(r"<!-- (.*) -->", (tmp_path / "plot.svg").read_text())
    assert {"1", "10", "100"} <= set(labels)
    assert "$" not in str(labels)
