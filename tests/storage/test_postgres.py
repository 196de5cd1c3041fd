import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from aoisched.storage import open_store
from aoisched.storage.base import ConflictError, Position, StoreError
from aoisched.storage.postgres import _AT
from tests.support.processes import eventually, free_port


def test_replicas_that_start_together_create_the_schema_once(database):
    together = threading.Barrier(6)

    def start(number):
        together.wait()
        with open_store(database) as store:
            store.create(str(number), Position(number, 0), b"")

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(start, range(6)))
    with open_store(database) as store:
        assert store.count() == 6


def test_a_database_from_a_newer_release_is_refused(database):
    open_store(database).close()
    with psycopg.connect(database) as connection:
        connection.execute("UPDATE aoisched_format SET version = version + 1")
    with pytest.raises(StoreError, match="newer release"):
        open_store(database)


def test_a_stale_append_that_overlaps_a_write_and_its_compaction_loses(database):
    with (
        open_store(database) as store,
        psycopg.connect(database) as other,
        psycopg.connect(database, autocommit=True) as watcher,
        ThreadPoolExecutor(1) as pool,
    ):
        store.create("a", Position(1, 0), b"")
        # As another replica leaves things after writing entry 1 and compacting it away.
        other.execute(f"UPDATE aoisched_access_points SET {_AT} = 1")
        stale = pool.submit(store.append, Position(1, 1), b"stale")
        waiting = "SELECT 1 FROM pg_locks WHERE NOT granted"
        eventually(lambda: watcher.execute(waiting).fetchone())
        other.commit()
        with pytest.raises(ConflictError):
            stale.result()


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://aoisched:hunter2@127.0.0.1:{port}/postgres",
        "postgresql://aoisched:hunter2@127.0.0.1:{closed}/postgres",
        "postgresql://aoisched@127.0.0.1:{port}/postgres?password=hunter2",
        "postgresql://aoisched:hun@ter2@127.0.0.1:{port}/postgres",
        "postgresql://localhost:hun/ter2@127.0.0.1:{port}/postgres",
        "postgresql://aoisched:hunter2%zz@127.0.0.1:{port}/postgres",
        "postgresql://aoisched:hunter2@[::1/postgres",
        "postgress://aoisched:hunter2@127.0.0.1/postgres",
        "host=127.0.0.1 password=hunter2",
    ],
)
def test_no_error_shows_the_password(postgres, url):
    with pytest.raises(StoreError) as refused:
        open_store(url.format(port=postgres.port, closed=free_port()))
    assert "ter2" not in str(refused.value)
    assert refused.value.__cause__ is None
