"""What any release has stored opens, whole, in this one."""

import json
import shutil

import psycopg
import pytest

from aoisched.storage.base import FORMAT_VERSION
from tests.storage.formats.write import FOLDER, facts


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_a_store_of_each_version_opens_whole_and_goes_on(
    version, kind, start_server, connect, tmp_path, request
):
    stem = FOLDER / f"version-{version}"
    if kind == "sqlite":
        store = str(shutil.copy(stem.with_suffix(".db"), tmp_path))
    else:
        store = request.getfixturevalue("database")
        with psycopg.connect(store) as connection:
            connection.execute(stem.with_suffix(".sql").read_text())
    client = connect(start_server(store=store))
    expected = json.loads(stem.with_suffix(".json").read_text())
    assert facts(client) == expected
    for id, held in expected.items():
        assert client.schedule(id, held["books"]["epoch"] + 100).assignments
