"""`status`, `apply` and `export` with age targets."""

import json
import re

import pytest

from aoisched.cli import views
from aoisched.cli.user_view import user_view
from aoisched.client import AgeTarget
from aoisched.client._calls import _status
from aoisched.core.deciding import reasons
from aoisched.core.deciding.reasons import Reason
from aoisched.core.messages import Report
from aoisched.core.status import status_of
from aoisched.diagnosis import wording
from aoisched.service.calls.convert import from_status
from aoisched.v1 import scheduler_pb2 as pb
from tests.cli.test_views import lines
from tests.support.networks import CELL, HALL, core_access_point
from tests.support.processes import aoisched_here


@pytest.fixture
def run(server):
    return lambda *words: aoisched_here(*words, "--server", server.address)


@pytest.fixture
def played(client):
    """Without a decision. `stop` is heard every 40 epochs, and `arm` every 10."""
    client.create_access_point(HALL)
    client.create_access_point(CELL)
    for epoch in range(10, 2_011, 10):
        outcomes = [("arm", "11", True), ("stop", "16", epoch % 40 == 10)]
        client.report_outcome("cell", epoch, outcomes)


def test_status_puts_the_worst_off_first_and_speaks_in_real_units(run, played):
    shown = run("status", "cell").stdout
    assert "epochs of 1 ms" in shown
    assert "did what was decided in 0% of the recent epochs" in shown
    assert re.findall(r"^(stop|arm|thermometer|lamp) ", shown, re.M) == [
        "stop",
        "arm",
        "thermometer",
        "lamp",
    ]
    assert re.search(r"stop +1 ms +20.5 ms +50% +≤ 20 ms for 99.9% +target MISSED", shown)
    assert re.search(r"thermometer +2 s +1 s +mean ≤ 60 s +undecided", shown)
    assert re.search(r"cell .* follows 0% of its plans; 1 off target", run("status").stdout)


def test_the_users_with_targets_fit_80_columns_in_one_table(client, played):
    shown = lines(views.users(client.get_status("cell"), 2))
    assert shown[0] == "user age mean late target budget used"
    assert shown[-1] == "and 2 users that fare better"


def test_one_user_is_shown_in_full(run, played):
    shown = run("status", "cell", "--user", "stop").stdout
    for line in (
        "stop of cell: target MISSED",
        "target ≤ 20 ms for 99.9%: MISSED in the recent epochs",
        "last grant in epoch 2,010, 1 ms ago",
        "in 2,001 epochs (2 s): 201 grants, 51 delivered",
        "mean age 20.5 ms, peak 40 ms",
        "late in 1,000 epochs: 50%, where 0.1% is allowed",
    ):
        assert line in shown.splitlines()
    assert re.search(r"fallback +100%", shown)
    assert "no grant has been reported" in run("status", "hall", "--user", "pump").stdout
    found = json.loads(run("status", "cell", "--user", "stop", "--json").stdout)
    assert (found["late_epoch_count"], found["target_state"]) == (1_000, "missed")


def test_a_user_that_is_not_there_is_named(run, played):
    done = run("status", "cell", "--user", "stpo\x1b")
    assert done.returncode == 1
    assert "has no user 'stpo\\x1b'; did you mean 'stop'?" in done.stderr
    assert "--user needs an access point" in run("status", "--user", "stop").stderr


def test_a_user_that_has_been_barred_for_600_slots_does_not_show_as_served():
    access_point = core_access_point([[1, 2]] * 2, [(0,)])
    for epoch in range(1, 601):
        reasons.note(access_point.reasons.shares, 0, Reason.UNAVAILABLE)
        reasons.note(access_point.reasons.shares, 1, Reason.GRANTED)
        reasons.fade(access_point.reasons.shares)
        access_point.beliefs.outages.pass_over([0])
        access_point.handle([Report(epoch, [])], None)
    status = _status(pb.GetAccessPointResponse(status=from_status(status_of(access_point))))
    assert "u0 601 listed as unavailable" in lines(views.users(status, None))
    assert "1 unavailable" in wording.troubles(status)
    shown = lines(user_view("test", status, status.users[0]))
    assert shown[0] == "u0 of test: listed as unavailable"
    assert "unavailable 100% the access point listed it as unable to send" in shown


def test_targets_are_applied_changed_and_exported(run, client, tmp_path):
    assert run("apply", "cell").returncode == 0
    created = client.get_access_point("cell")
    assert (created.epoch_seconds, created.users[0].target) == (0.001, AgeTarget(20, 0.001))
    text = run("export", "cell").stdout
    assert 'target = { max_age = "100ms", late_share = 0.01, mean_age = "30ms" }' in text
    (path := tmp_path / "cell.toml").write_text(text)
    assert run("apply", path).stdout == "cell is up to date\n"
    path.write_text(text.replace('epoch = "1ms"', 'epoch = "500us"'))
    shown = run("apply", path).stdout
    assert "stop-1 ({ max_age = 20, late_share = 0.001 } -> { max_age = 40, late" in shown
    assert shown.endswith("~ epoch: 1ms -> 500us\ncell was updated\n")
    assert client.get_access_point("cell").users[-1].target == AgeTarget(mean_age_epochs=10_000)
