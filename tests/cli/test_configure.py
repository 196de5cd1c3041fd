"""apply, export, delete, and the forms of status."""

import io
import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from unittest import mock

import pytest
from rich.console import Console

from aoisched.cli import commands, views
from aoisched.cli.status import bound_text
from aoisched.client import AccessPoint, Channel, LowerBound, Policy, User
from aoisched.lab import compare, load_scenario
from aoisched.sim.world import World
from tests.support.networks import HALL
from tests.support.processes import AOISCHED, aoisched_here

FILE = """\
[[users]]
id = "pump"
holding_costs = [1, 2, 4, 8]

[[users]]
id = "valve"
holding_costs = [1, 3, 9]

[[channels]]
id = 11
transmission_cost = 0.5
"""


@pytest.fixture
def run(server):
    return lambda *words, **options: aoisched_here(*words, "--server", server.address, **options)


def test_apply_says_what_changes_and_keeps_what_was_learned(run, client, tmp_path):
    (path := tmp_path / "hall.toml").write_text(FILE)
    assert run("apply", path, "--dry-run").stdout.endswith("hall would be created\n")
    assert client.list_access_points() == []
    assert run("apply", path).stdout == "+ users: pump, valve\n+ channels: 11\nhall was created\n"
    client.report_outcome("hall", 7, [("valve", "11", True)])
    assert run("apply", path).stdout == "hall is up to date\n"
    edited = FILE.replace("valve", "fan").replace("0.5", "2") + '[policy]\nname = "priced"'
    path.write_text(edited)
    assert run("apply", path).stdout.splitlines() == [
        "+ users: fan",
        "- users: valve",
        "~ transmission_cost of channels: 11 (0.5 -> 2)",
        "~ policy: idx-v-r -> priced",
        "hall was updated",
    ]
    status = client.get_status("hall")
    assert ([user.age for user in status.users], status.channels[0].success_count) == ([2, 1], 1)
    path.write_text(edited.replace("priced", "best").replace("fan", "door"))
    assert "policy.name 'best'" in run("apply", path).stderr
    assert client.get_status("hall") == status


def test_apply_carries_a_budget_and_shows_its_changes(run, client, tmp_path):
    path = tmp_path / "hall.toml"
    for key, share, line in (
        ("max_grant_share = 0.25", 0.25, "+ users: pump, valve"),
        ("max_grant_share = 0.25", 0.25, "hall is up to date"),
        ("max_grant_share = 0.5", 0.5, "~ max_grant_share of users: valve (0.25 -> 0.5)"),
        ("", 0, "~ max_grant_share of users: valve (0.5 -> 0)"),
    ):
        path.write_text(FILE.replace("[1, 3, 9]", f"[1, 3, 9]\n{key}"))
        assert run("apply", path).stdout.splitlines()[0] == line
        assert client.get_access_point("hall").users[1].max_grant_share == share


def test_apply_shows_where_tables_part_and_names_what_is_for_the_driver(run, tmp_path):
    (path := tmp_path / "hall.toml").write_text(FILE)
    assert not run("apply", path).stderr
    path.write_text(FILE + "[[absences]]\nperiod = 5\nslots = [0]\n[timing]\nframe = 10")
    done = run("apply", path)
    assert done.stdout == "hall is up to date\n"
    assert "Not applied: [[absences]] and [timing]" in done.stderr
    edited = FILE.replace("4, 8", "5, 9").replace("3, 9", "3")
    path.write_text(edited + "success_rate = 0.9\nknown = true")
    assert run("apply", path, "--dry-run").stdout.splitlines()[:2] == [
        "~ holding_costs of users: pump (4 -> 5 at age 3 and 1 more), valve (3 -> 2 ages)",
        "~ known_success_rate of channels: 11 (none -> 0.9)",
    ]


@pytest.mark.parametrize(
    "text", ["", "\ufeff\n# The rates are estimates.\n", 'id = "hall"\nepochs = 5000', "users = []"]
)
def test_a_file_that_describes_nothing_is_refused(run, client, tmp_path, text):
    client.create_access_point(HALL)
    (path := tmp_path / "hall.toml").write_text(text)
    for options in ([], ["--yes"], ["--dry-run"], ["--id", "new"]):
        done = run("apply", path, *options)
        assert (done.returncode, done.stdout) == (1, "")
        assert "describes no users and no channels" in done.stderr
    assert (client.list_access_points(), client.get_access_point("hall")) == (["hall"], HALL)


def test_a_policy_alone_sets_up_an_access_point_and_empties_none(run, client, tmp_path):
    client.create_access_point(HALL)
    (path := tmp_path / "hall.toml").write_text('[policy]\nname = "m-S"')
    assert run("apply", path).returncode == 1
    assert run("apply", path, "--id", "new").returncode == 0
    assert client.get_access_point("new") == AccessPoint("new", policy=Policy("m-S"))


@pytest.mark.parametrize(
    ("options", "answer", "user"),
    [([], "\n", "valve"), ([], "y\n", "fan"), (["--yes"], "n\n", "fan")],
)
def test_on_a_terminal_apply_asks_before_it_removes(
    run, server, client, cleanup, tmp_path, options, answer, user
):
    (path := tmp_path / "hall.toml").write_text(FILE)
    run("apply", path)
    path.write_text(FILE.replace("valve", "fan").replace("11", "12"))
    ours, theirs = pty.openpty()
    cleanup.callback(os.close, ours)
    os.write(ours, answer.encode())
    with os.fdopen(theirs) as keys, os.fdopen(os.dup(theirs), "w") as screen:
        with mock.patch.multiple(sys, stdin=keys, stdout=screen), suppress(SystemExit):
            commands.aoisched(["apply", str(path), "--server", server.address, *options])
        print("the end", file=screen, flush=True)
        shown = b""
        while b"the end" not in shown:
            shown += os.read(ours, 4_096)
    assert (b"Remove 1 user and 1 channel from hall" in shown) == (not options)
    assert client.get_access_point("hall").users[1].id == user


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize(
    ("addition", "cause"),
    [
        ('[policy]\nname = "best"', "policy.name 'best'"),
        ('[policy]\nname = "m-S"\nucb_sigma = 3', "has no index"),
        ("[policy]\nhalf_life_epochs = 0.5", "half_life_epochs"),
        (
            '[policy]\nname = "idx-v-r-q"\n'
            '[[users]]\nid = "u"\ncount = 9\nholding_costs = { kind = "linear", ages = 4000 }',
            "past the limit",
        ),
    ],
    ids=range(4),
)
def test_a_dry_run_fails_as_the_real_one_does(run, tmp_path, exists, addition, cause):
    (path := tmp_path / "hall.toml").write_text(FILE)
    if exists:
        run("apply", path)
    path.write_text(FILE + addition)
    dry, real = run("apply", path, "--dry-run"), run("apply", path)
    assert cause in real.stderr
    assert (dry.returncode, dry.stdout, dry.stderr) == (1, real.stdout, real.stderr)


def test_no_gap_is_shown_where_losses_have_memory():
    assert "gap +50.0%" in bound_text(LowerBound(2, 3, True))
    assert bound_text(LowerBound(2, 3, True, losses_have_memory=True)).splitlines() == [
        "recent cost 3.000",
        "No bound is shown: it takes losses to be independent, and these are not.",
    ]


def test_an_export_applies_as_it_was_whatever_its_ids(run, client, tmp_path):
    odd = 'a "b" \\ \x1b[2J\x7f\n😀'
    users = [User(odd, [1e-7, 0.1, 1e250]), User("7", range(2, 200, 2)), User("x", range(300))]
    channels = [Channel(odd, 0.1), Channel("k", 0, 1 / 3)]
    original = AccessPoint(odd, users, channels, Policy("idx-v", "link", -2.5, 50), 1)
    client.create_access_point(original)
    (tmp_path / "a.toml").write_text(text := run("export", odd).stdout)
    assert "\x1b" not in text
    assert run("apply", tmp_path / "a.toml", "--id", "copy").returncode == 0
    assert client.get_access_point("copy") == replace(original, id="copy")


def test_an_export_simulates_like_the_network_that_it_learned(run, tmp_path):
    (real := tmp_path / "real.toml").write_text(
        FILE.replace("[1, 3, 9]", "[1, 3, 9]\nlink_quality = 0.5")
        + 'success_rate = 0.9\n[policy]\nestimator = "link"\n'
        + '[[users]]\nid = "door"\nholding_costs = [1, 99]\noutages = [{ kind = "dead" }]\n'
        + '[[users]]\nid = "meter"\nholding_costs = { kind = "linear" }\n'
        + 'sampling = { kind = "periodic", period = 9.5 }'
    )
    run("simulate", real)
    (learned := tmp_path / "learned.toml").write_text(run("export", "real").stdout)
    scenarios = [load_scenario(path, epochs=1_000) for path in (real, learned)]
    assert World(scenarios[1], 0).rates[0] == pytest.approx([0.9, 0.45, 0, 0.9], abs=0.08)
    assert scenarios[1].users["meter"].sampling.period == pytest.approx(9.5, abs=0.1)
    costs = [compare(each, ["round-robin"], repeats=1).results[0].cost.mean for each in scenarios]
    assert costs[1] == pytest.approx(costs[0], rel=0.05)


def test_delete_asks_first(run, client):
    for id in ("hall", "yard"):
        client.create_access_point(replace(HALL, id=id))
    assert [run("delete", "hall", input=answer).returncode for answer in ("", "n\n")] == [1, 1]
    assert client.list_access_points() == ["hall", "yard"]
    assert "3 users" in run("delete", "hall", input="y\n").stdout
    assert run("delete", "yard", "--yes").stdout == "yard was deleted\n"
    assert "no access point 'yard'" in run("delete", "yard", "--yes").stderr


def test_status_as_json_as_links_and_watched(run, server, client):
    client.create_access_point(HALL)
    client.report_outcome("hall", 1, [("pump", "16", False)])
    [listed] = json.loads(run("status", "--json").stdout)
    one = json.loads(run("status", "hall", "--json", "--links", "--no-bound").stdout)
    assert one.pop("links")["fan"] == {"11": 1, "16": 0.5}
    assert (one, one["epoch"], one["users"][0]["condition"]) == (listed, 2, "served")
    assert {"link_outages", "losses_have_memory", "unreported_plan_share"} < set(one)
    assert (set(one["users"][0]["outages"]), one["users"][0]["budget_use"]) == (
        {"share", "mean_length_epochs"},
        None,
    )
    assert "fan    99█ 50▒" in run("status", "hall", "--links").stdout
    command = [*AOISCHED, "status", "hall", "--watch", "--json", "--server", server.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert json.loads(process.stdout.readline())["epoch"] == 2
        client.report_outcome("hall", 9, [])
        assert any(json.loads(line)["epoch"] == 10 for line in process.stdout)
        process.send_signal(signal.SIGINT)
        process.stdout.read()
    assert process.returncode == 0


def test_long_ids_and_many_channels_take_a_line_each_at_80_columns(client):
    users = [User(f"{'building-7/' * 5}{n}{'/sensor' * (n % 2)}", [1, 2]) for n in range(30)]
    channels = [Channel(f"{'band-' * 20}{m}") for m in range(37)]
    client.create_access_point(AccessPoint("a", users, channels, Policy("priced", "link")))
    client.schedule("a", 1)
    client.report_outcome("a", 10**6, [])
    status = client.get_status("a")

    def lines(view):
        screen = Console(file=io.StringIO(), width=80)
        screen.print(view)
        return screen.file.getvalue().splitlines()

    for view, count in ((views.users(status, None), 30), (views.channels(status), 37)):
        rows = lines(view)[-count:]
        assert len({row.split()[0] for row in rows if "…" in row}) == count
    assert all("1,000,001" in row for row in lines(views.users(status, None))[2:])
    heat = lines(views.heat_map(client.get_link_estimates("a"), None))
    assert sum(line.count("99█") for line in heat) == 30 * 37
    assert sum("█" in line for line in heat) == 30 * 3
