"""What any release has stored opens, whole, in this one."""

import json
import shutil
import sqlite3
from contextlib import closing

import psycopg
import pytest

from aoisched.client import AlreadyExistsError, Report
from aoisched.core import messages
from aoisched.core.access_point import AccessPoint
from aoisched.core.status import Condition, status_of
from aoisched.storage import open_store
from aoisched.storage.base import FORMAT_VERSION
from aoisched.storage.codec import decode_snapshot
from aoisched.storage.copy import copy_store
from tests.storage.formats.write import FOLDER, facts

# Only its fingerprint is in the fixture, in the snapshot that version 1 wrote.
REPORT = Report(5042, [("u0", "c0", False), ("u1", "c1", True), ("u2", "c2", True)])


def known_to(expected, found):
    """Leaves out the fields that were added after the fixture was written."""
    if isinstance(expected, dict):
        return {key: known_to(value, found[key]) for key, value in expected.items()}
    if isinstance(expected, list) and len(expected) == len(found):
        return [known_to(*pair) for pair in zip(expected, found, strict=True)]
    return found


def stored(version, kind, tmp_path, request):
    stem = FOLDER / f"version-{version}"
    if kind == "sqlite":
        return str(shutil.copy(stem.with_suffix(".db"), tmp_path))
    url = request.getfixturevalue("database")
    with psycopg.connect(url) as connection:
        connection.execute(stem.with_suffix(".sql").read_text())
    return url


def version_of(store):
    if "://" in store:
        with psycopg.connect(store) as connection:
            return connection.execute("SELECT version FROM aoisched_format").fetchone()[0]
    with closing(sqlite3.connect(store)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_a_store_of_each_version_opens_whole_and_goes_on(
    version, kind, start_server, connect, tmp_path, request
):
    store = stored(version, kind, tmp_path, request)
    client = connect(start_server(store=store))
    expected = json.loads((FOLDER / f"version-{version}.json").read_text())
    assert known_to(expected, facts(client)) == expected
    for id, held in expected.items():
        assert client.schedule(id, held["books"]["epoch"] + 100).assignments
    assert version_of(store) == FORMAT_VERSION


def test_a_report_stored_by_version_1_is_still_known_when_repeated(start_server, connect, tmp_path):
    client = connect(start_server(store=stored(1, "sqlite", tmp_path, None)))
    before = client.get_status("default")
    assert client.report_outcome("default", REPORT.epoch, REPORT.outcomes).transmission_cost > 0
    with pytest.raises(AlreadyExistsError):
        client.report_outcome("default", REPORT.epoch, REPORT.outcomes[1:])
    assert client.get_status("default") == before


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_a_copy_does_not_upgrade_its_source(kind, tmp_path, request):
    store = stored(1, kind, tmp_path, request)
    with open_store(store, only_to_read=True) as source, open_store("memory") as target:
        assert copy_store(source, target) == 3
    assert version_of(store) == 1


@pytest.mark.parametrize(
    ("name", "plan"),
    [("default", "a b, c b, dead a, c b"), ("priced", "a c, b a, c a, b dead")],
)
def test_what_version_2_had_learned_and_planned_is_kept(name, plan):
    """Version 2 wrote these after 600 epochs on two perfect channels, and a plan of four more.

    `dead` had never answered, `sensor` sampled in every twelfth epoch, and the rest on demand.
    """
    access_point = decode_snapshot((FOLDER / f"version-2-{name}.snapshot").read_bytes())
    status = status_of(access_point)
    assert (status.misses, status.planned_epochs) == ([42, 0, 0, 0, 0], 4)
    assert status.channel_rates == pytest.approx(1, abs=0.01)
    planned = access_point.handle([], messages.Question(601, plan_length=4)).decisions
    assert ", ".join(" ".join(user for user, _, _ in grants) for _, grants in planned) == plan

    _, delays = go_on(access_point, range(601, 900))
    assert len(delays) == 24
    assert max(delays) <= 3


@pytest.mark.parametrize("name", ["default", "priced"])
def test_a_user_that_did_not_answer_version_2_is_probed_as_rarely_as_any_other(name):
    access_point = decode_snapshot((FOLDER / f"version-2-{name}.snapshot").read_bytes())
    probes, _ = go_on(access_point, range(601, 900))
    native = AccessPoint(access_point.config)
    go_on(native, range(1, 601), has_learned=False)
    assert probes < 1.25 * go_on(native, range(601, 900))[0]


def test_a_budget_pays_once_for_the_grants_that_version_3_had_planned():
    """Version 3 wrote this after 300 epochs and a plan of 60 more. `battery` has a share of 0.1."""
    access_point = decode_snapshot((FOLDER / "version-3-budget.snapshot").read_bytes())
    granted = []
    for epoch in range(301, 501):
        [(_, grants)] = access_point.handle([], messages.Question(epoch)).decisions
        outcomes = [(user, channel, epoch % 3 > 0) for user, channel, _ in grants]
        access_point.handle([messages.Report(epoch, outcomes)], None)
        granted += [epoch for user, _, _ in grants if user == "battery"]
        if epoch == 360:  # What version 3 had left in the bucket, at the end of the plan.
            assert access_point.budgets.buckets["debt"][0] == pytest.approx(5.9, abs=0.11)
    assert granted[:8] == [307, 313, 320, 328, 335, 343, 351, 359]
    assert 12 <= len(granted[8:]) <= 0.1 * 140 + 8 - 5.9


def go_on(access_point, epochs, has_learned=True):
    """The grants of `dead`, and how long each of the samples of `sensor` has waited."""
    probes, delays = 0, {}
    for epoch in epochs:
        if has_learned:
            status = status_of(access_point)
            assert status.conditions.tolist() == [Condition.NOT_ANSWERING, *[Condition.SERVED] * 4]
            assert status.rhythms.intervals == pytest.approx([1, 12, 1, 1, 1], rel=0.02)
        [(_, grants)] = access_point.handle([], messages.Question(epoch)).decisions
        outcomes, samples = [(user, channel, user != "dead") for user, channel, _ in grants], []
        probes += any(user == "dead" for user, _, _ in grants)
        if any(user == "sensor" for user, _, _ in grants):
            age = epoch % 12
            is_new = epoch - age >= epochs.start and epoch - age not in delays
            delays |= {epoch - age: age} if is_new else {}
            samples = [("sensor", age if is_new else messages.EMPTY)] if age or not is_new else []
        access_point.handle([messages.Report(epoch, outcomes, samples)], None)
    return probes, list(delays.values())
