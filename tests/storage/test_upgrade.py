"""The documented upgrade, from servers that run the released code."""

import os
import subprocess

import pytest

from aoisched.client import Policy, Report, UnavailableError
from tests.support.networks import HALL
from tests.support.processes import ROOT, aoisched, eventually, need

RELEASE = "6a97c54"


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The variables under which `aoisched` is that release."""
    folder = tmp_path_factory.mktemp("released")
    archive = subprocess.run([need("git"), "-C", ROOT, "archive", RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks commit {RELEASE}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return {"PYTHONPATH": os.pathsep.join(str(folder / p) for p in ("proto", "server", "client"))}


def play(client, epochs):
    """Returns the number of transmissions."""
    count = 0
    for epoch in epochs:
        outcomes = [(u, c, epoch % 3 > 0) for u, c, _ in client.schedule("hall", epoch).assignments]
        client.report_outcome("hall", epoch, outcomes)
        count += len(outcomes)
    return count


def begin(client):
    client.create_access_point(HALL)
    client.update_access_point("hall", policy=Policy("priced", "link"))
    return play(client, range(1, 31))


def assert_whole(client, transmissions):
    status = client.get_status("hall")
    assert (status.epoch_count, status.missing_report_count) == (60, 0)
    assert sum(channel.attempt_count for channel in status.channels) == transmissions
    assert len(client.plan("hall", 62, 5, [Report(61, [])])) == 5


def test_on_sqlite_it_is_a_backup_a_stop_and_a_start(released, spawn_server, connect, tmp_path):
    old = spawn_server(**released)
    count = begin(connect(old))
    assert aoisched("backup", "aoisched.db", "backup.db", cwd=tmp_path).returncode == 0
    old.process.terminate()
    old.process.wait()
    new = spawn_server()
    assert_whole(connect(new), count + play(connect(new), range(31, 61)))
    new.kill()
    old.start(wait=False)
    assert old.process.wait(60) == 1
    eventually(lambda: "newer release" in old.log)
    back = connect(spawn_server("--store", "backup.db", **released))
    assert back.get_status("hall").epoch_count == 30


def test_on_postgresql_an_old_replica_that_still_runs_turns_its_clients_away(
    released, spawn_server, start_server, connect, database
):
    old = spawn_server(AOISCHED_STORE=database, **released)
    count = begin(connect(old))
    new = start_server(store=database)
    count += play(connect(new), range(31, 41))
    for call in (lambda c: c.schedule("hall", 31), lambda c: c.get_status("hall")):
        with pytest.raises(UnavailableError, match="cannot use PostgreSQL"):
            call(connect(old, timeout=1))
    assert_whole(connect(new), count + play(connect(old, new), range(41, 61)))
