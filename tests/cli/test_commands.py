import contextlib
import json
import os
import pty
import re
import signal
import socket
import subprocess
import sys

import pytest

from aoisched.client import AccessPoint, Channel, Outcome, Policy, User
from tests.support.processes import (
    AOISCHED,
    ROOT,
    aoisched,
    aoisched_here,
    clean_environment,
    eventually,
    free_port,
)


def test_the_demo_ends_by_itself_and_leaves_nothing(tmp_path):
    unusable = {"AOISCHED_LISTEN": "nonsense", "AOISCHED_STORE": "store.db"}
    done = aoisched("demo", "--epochs", 300, cwd=tmp_path, **unusable)
    assert done.returncode == 0
    assert re.search(r"factory: 300 epochs.*\naverage cost per epoch 2\d\.", done.stdout)
    assert re.search(r"estimated rate +true rate\n.*\n11 .* 0\.\d+ +0\.900", done.stdout)
    assert "robot-arm" in done.stdout
    ours, theirs = re.search(r"\ncost per epoch +(\S+) +(\S+)", done.stdout).groups()
    assert f"average cost per epoch {ours} " in done.stdout
    saved = 1 - float(ours) / float(theirs)
    assert done.stdout.endswith(f"The scheduler costs {saved:.0%} less than round robin.\n")
    assert "\x1b" not in done.stdout
    assert not list(tmp_path.iterdir())


def test_in_a_terminal_the_demo_redraws_its_view():
    ours, theirs = pty.openpty()
    command, environment = [*AOISCHED, "demo", "--epochs", "20"], clean_environment(TERM="xterm")
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        screen = b""
        with contextlib.suppress(OSError):  # Linux ends a closed terminal with an error.
            while piece := os.read(ours, 4_096):
                screen += piece
    os.close(ours)
    assert process.returncode == 0
    assert screen.count(b"true rate") > 2
    assert b"\x1b[2K" in screen


def test_simulate_prints_the_cost_that_the_server_has_too(server, client, monkeypatch):
    monkeypatch.setenv("AOISCHED_SERVER", server.address)
    done = aoisched_here("simulate", "paper", "--epochs", 100, "--policy", "idx-c-r:5")
    status = client.get_status("paper")
    assert status.policy == Policy("idx-c-r", "channel", 5)
    assert f"epoch {(status.holding_cost + status.transmission_cost) / 100:.3f} (" in done.stdout


def test_simulate_tells_of_slots_that_the_radio_does_not_declare(server, tmp_path):
    text = (ROOT / "client/aoisched/sim/scenarios/small.toml").read_text()
    absence = "[[absences]]\nperiod = 5\nslots = ['0-3']\ndeclared = false"
    (path := tmp_path / "tdd.toml").write_text(text + absence)
    done = aoisched_here(
        "simulate", path, "--epochs", 200, "--frame", 10, "--server", server.address
    )
    assert "4 of every 5 slots go unreported" in done.stdout


def test_simulate_replays_the_real_trace(server, client, grenoble):
    options = "--trace", grenoble, "--epochs", 50, "--server", server.address
    assert "average cost per epoch" in aoisched_here("simulate", "grenoble", *options).stdout
    assert len(client.get_status("grenoble").users) == 17


def test_sigterm_ends_a_paced_fleet_with_its_reports_sent(server, client):
    options = ["--forever", "--count", "3", "--period", "10ms", "--server", server.address]
    with subprocess.Popen(
        [*AOISCHED, "simulate", "small", *options], stdout=subprocess.PIPE, text=True
    ) as process:
        eventually(lambda: "small-3" in client.list_access_points())
        eventually(lambda: client.get_status("small-3").epoch > 10)
        process.send_signal(signal.SIGTERM)
        printed = process.communicate(timeout=60)[0]
    assert process.returncode == 0
    assert re.search(rf"small-3 +{client.get_status('small-3').epoch_count} ", printed)


def test_status_shows_prices_links_and_the_gap_and_keeps_ids_as_text(server, client):
    odd = "[red]:smile:\x1b[2J"
    users = [User(odd, [1, 9]), User("idle", [1])]
    client.create_access_point(AccessPoint(odd, users, [Channel(odd, 1)], Policy("priced", "link")))
    client.report_outcome(odd, 1, [Outcome(odd, odd, True)])
    listed = aoisched_here("status", "--server", server.address).stdout
    # The search for the bound stops early if its deadline is near.
    shown = aoisched_here("status", odd, "--server", server.address, "--timeout", 60).stdout
    assert r"[red]:smile:\x1b[2J" in listed
    assert "\x1b" not in listed + shown
    for expected in (
        "price",
        "never served",
        "by user and channel",
        "lower bound 3.000",
        "as good as",
    ):
        assert expected in shown


def test_evaluate_prints_json_even_when_only_the_bound_is_known():
    costs = json.loads(aoisched_here("evaluate", "small", "--json").stdout)
    assert costs["lower_bound"] < costs["opt"] < costs["idx-v-r"]
    large = aoisched_here("evaluate", "paper", "--json")
    assert list(json.loads(large.stdout)) == ["lower_bound"]
    assert "too large" in large.stderr


def test_compare_prints_a_table_and_draws_a_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a $b$ \\x.toml").write_bytes(
        (ROOT / "client/aoisched/sim/scenarios/small.toml").read_bytes()
    )
    done = aoisched_here("compare", "a $b$ \\x.toml", "--epochs", 50, "--repeats", 2, "--jobs", 1)
    assert re.search(r"priced\+link +\d+\.\d+ ± ", done.stdout)
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


def test_compare_shows_age_against_grants_over_a_range_of_budgets(tmp_path):
    options = "--budgets 0.01:0.64 -p round-robin --epochs 50 --repeats 1 --jobs 1 --plot"
    done = aoisched_here("compare", "batteries", *options.split(), plot := tmp_path / "a.svg")
    budgets = re.findall(r"round-robin +(\S+)", done.stdout)
    assert budgets == ["0.01", "0.02", "0.04", "0.08", "0.16", "0.32", "0.64", "none"]
    assert "mean age" in plot.read_text()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("demo nothing.toml", "nothing.toml: no such file"),
        ("demo --policy m-S:3", "ucb_sigma"),
        ("demo --epochs 0", "--epochs"),
        ("simulate grenoble", "give its path with --trace"),
        ("simulate paper --node 5", "has no [trace]"),
        ("simulate paper --period nan", "must be a number"),
        ("simulate paper --period 10mph", "a number and a unit"),
        ("status --server http://127.0.0.1:{closed}", "HOST:PORT, and not a URL"),
        ("simulate paper --timeout 0.2 --server 127.0.0.1:{closed}", "no answer from 127.0.0.1"),
        ("status --timeout 1 --server 127.0.0.1:{closed}", "refused"),
        ("health --timeout 0.2 --server 127.0.0.1:{closed}", "no answer"),
        ("compare paper --window 5:1", "window 5:1"),
        ("compare paper --budgets 0.2:0.1", "a rising range"),
        ("compare paper --budgets 5%", "write shares from 0 to 1"),
        ("compare paper --budgets 0.1,nan", "from 0 to 1, not nan"),
        ("compare paper --plot nowhere/x.png", "folder that exists"),
        ("serve --listen 50051", "write HOST:PORT"),
        ("serve --listen 0.0.0.0:{closed}", "--allow-insecure"),
        ("serve --listen 127.0.0.1:{busy} --metrics-listen 127.0.0.1:0", "already in use"),
        ("serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:{busy}", "(--metrics-listen)"),
        ("serve --listen 127.0.0.1:{closed} --health-listen 127.0.0.1:{closed}", "are both"),
        ("serve --store mistyped/store.db", "there is no such folder"),
        ("status --links", "needs an access point"),
        ("serve --store .", "is a folder"),
        ("backup none.db copy.db", "there is no store"),
        ("copy none.db copy.db", "there is no store"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(tmp_path, monkeypatch, line, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("AOISCHED_TRACES", raising=False)
    with socket.create_server(("127.0.0.1", 0)) as busy:
        line = line.format(closed=free_port(), busy=busy.getsockname()[1])
        done = (aoisched if line.startswith("serve") else aoisched_here)(*line.split())
    assert done.returncode != 0
    assert cause in done.stderr


def test_the_readmes_loops_run(server, client):
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL):
        code = code.replace("127.0.0.1:50051", server.address)
        subprocess.run([sys.executable, "-c", code], check=True)
    assert client.get_status("cell").users[0].target_state.name == "MET"
    assert client.get_status("yard").channels[0].attempt_count > 100
