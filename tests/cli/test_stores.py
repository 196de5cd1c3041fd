"""Backup, restore, and the move to PostgreSQL."""

import subprocess

import pytest

from aoisched.client import Policy
from aoisched.storage import open_store
from aoisched.storage.base import StoreError
from aoisched.storage.copy import copy_store
from tests.support.networks import EVERY_POLICY, HALL, live
from tests.support.processes import aoisched_here


def fill(client, policies=None):
    for policy in policies or [Policy("priced", "link")]:
        live(lambda call: call(client), str(policy), policy, 50)


def future(client):
    """Everything that a store holds, as it shows in answers."""
    return {
        id: (client.get_access_point(id), client.get_status(id), client.schedule(id, 6_000))
        for id in client.list_access_points()
    }


def test_a_backup_of_a_live_store_restores_to_its_moment(start_server, connect, tmp_path):
    paths = tmp_path / "live.db", tmp_path / "backup.db"
    original = connect(start_server(store=str(tmp_path / "live.db")))
    fill(original)
    assert aoisched_here("backup", *paths).returncode == 0
    expected = future(original)
    assert "exists already" in aoisched_here("backup", *paths).stderr
    assert future(connect(start_server(store=str(tmp_path / "backup.db")))) == expected


def test_a_postgresql_dump_restores(start_server, connect, postgres, database):
    original, restored = connect(start_server(store=database)), postgres.new_database()
    fill(original)
    dump = subprocess.check_output([postgres.programs / "pg_dump", "-Fc", database])
    subprocess.run([postgres.programs / "pg_restore", "-d", restored], input=dump, check=True)
    assert future(connect(start_server(store=restored))) == future(original)


def test_a_sqlite_store_is_copied_whole_into_postgresql(start_server, connect, tmp_path, database):
    path = str(tmp_path / "store.db")
    server = start_server(store=path)
    fill(connect(server), EVERY_POLICY)
    assert "in use" in aoisched_here("copy", path, database).stderr
    server.stop()
    for _ in range(2):
        assert f"copied {len(EVERY_POLICY)} access" in aoisched_here("copy", path, database).stdout
    assert future(connect(start_server(store=database))) == future(
        connect(start_server(store=path))
    )


def test_a_copy_onto_a_taken_id_writes_nothing(start_server, connect, tmp_path, database):
    path = str(tmp_path / "store.db")
    server = start_server(store=path)
    fill(connect(server))
    for each in (server, start_server(store=database)):
        connect(each).create_access_point(HALL)
    server.stop()
    with open_store(path) as source, open_store(database) as target:
        with pytest.raises(StoreError, match="another access point 'hall'"):
            copy_store(source, target)
        assert list(target.positions()) == ["hall"]
