import random
import sqlite3
from contextlib import closing

import pytest

from aoisched.core.messages import Question
from aoisched.core.network.config import Change, Channel, PolicyChoice, User
from aoisched.storage import codec, open_store
from aoisched.storage.base import Position, StoreDamagedError, StoreError
from aoisched.storage.journal import Journaled
from tests.support.networks import core_access_point, record


def schedule(journaled, epochs):
    for _ in range(epochs):
        access_point = journaled.access_point
        record(journaled, access_point.handle([], Question(access_point.books.epoch + 1)).progress)


@pytest.fixture
def path(tmp_path):
    """A closed store with a snapshot and 30 journal entries."""
    path = tmp_path / "store.db"
    with open_store(str(path)) as store:
        access_point = core_access_point([range(2_000)] * 3, [(1,)])
        store.create("test", Position(1, 0), codec.encode_snapshot(access_point))
        schedule(Journaled.load(store, "test"), 30)
    return path


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


def load(path):
    with open_store(str(path)) as store:
        return Journaled.load(store, "test").access_point


def test_a_store_in_use_is_refused_by_any_name(path):
    link = path.with_name("link.db")
    link.symlink_to(path)
    with open_store(str(path)), pytest.raises(StoreError, match="in use by another process"):
        open_store(str(link))
    assert load(link).books.epoch == 30


def test_a_store_from_a_newer_release_is_refused_and_left_alone(path):
    execute(path, "PRAGMA user_version = 99")
    before = path.read_bytes()
    with pytest.raises(StoreError, match=r"newer release \(format version 99"):
        load(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", [b"\n", b"a shopping list " * 100, None])
def test_another_file_is_refused_and_left_alone(tmp_path, content):
    path = tmp_path / "other"
    if content:
        path.write_bytes(content)
    else:
        execute(path, "CREATE TABLE recipes (name)")
    before = path.read_bytes()
    with pytest.raises(StoreError, match="not an aoisched store"):
        load(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM journal WHERE sequence = 7",
        "DELETE FROM snapshot_parts",
        "UPDATE journal SET entry = entry || x'00' WHERE sequence = 30",
        "UPDATE snapshot_parts SET data = zeroblob(length(data))",
        "DROP TABLE journal",
    ],
)
def test_damage_is_named_and_never_read_as_data(path, damage):
    execute(path, damage)
    with pytest.raises(StoreDamagedError, match="damaged"):
        load(path)


def test_a_truncated_file_is_damaged(path):
    path.write_bytes(path.read_bytes()[:9_000])
    with pytest.raises(StoreDamagedError):
        load(path)


def test_a_flipped_byte_is_refused_or_harmless(path):
    sound, expected, refused = path.read_bytes(), codec.encode_snapshot(load(path)), 0
    rng = random.Random(1)
    for _ in range(150):
        damaged = bytearray(sound)
        damaged[rng.randrange(len(sound))] ^= 0xFF
        path.write_bytes(damaged)
        try:
            assert codec.encode_snapshot(load(path)) == expected
        except StoreError:
            refused += 1
    assert refused > 50


def test_a_snapshot_cut_short_by_a_crash_is_ignored_and_cleared(path):
    execute(path, "INSERT INTO snapshot_parts VALUES (1, 30, 0, x'dead'), (99, 0, 0, x'beef')")
    assert load(path).books.epoch == 30
    assert execute(path, "SELECT DISTINCT key, sequence FROM snapshot_parts") == [(1, 0)]


def test_a_snapshot_that_a_deletion_overtakes_leaves_no_parts(path, monkeypatch):
    with open_store(str(path)) as store:
        monkeypatch.setattr(store._checkpointer, "note_write", lambda size: store.delete("test"))
        store.compact(Position(1, 30), bytes(100_000))
    assert execute(path, "SELECT key FROM snapshot_parts") == []


def test_a_change_whose_snapshot_was_never_written_is_replayed(path):
    change = Change(
        [User("new", [1, 2])], [Channel("c1", 2, 0.5)], ["u0"], ["c0"], PolicyChoice("m-S")
    )
    with open_store(str(path)) as store:
        store.append(Position(1, 31), codec.encode_fact(change))
    config = load(path).config
    assert config.user_ids == ("u1", "u2", "new")
    assert (config.channels, config.policy.name) == ((Channel("c1", 2, 0.5),), "m-S")


def test_the_file_does_not_grow_with_the_epochs(path):
    sizes = []
    for epochs in (1_000, 3_000):
        with open_store(str(path)) as store:
            schedule(Journaled.load(store, "test"), epochs)
        sizes.append(path.stat().st_size)
    assert sizes[1] <= 1.1 * sizes[0]


@pytest.mark.parametrize(("sync", "level"), [(False, 1), (True, 2)])
def test_sync_makes_each_commit_wait_for_the_disk(path, sync, level):
    with open_store(str(path), sync=sync) as store:
        assert store._connection.execute("PRAGMA synchronous").fetchone() == (level,)
        assert store._connection.execute("PRAGMA fullfsync").fetchone() == (sync,)


def test_a_new_store_is_announced(tmp_path, caplog):
    for _ in range(2):
        open_store(str(tmp_path / "new.db")).close()
    assert caplog.text.count("there was no store") == 1


def test_a_full_disk_is_named_and_leaves_the_store_as_it_was(path):
    with open_store(str(path)) as store:
        store._connection.execute("PRAGMA max_page_count = 60")
        with pytest.raises(StoreError, match="the disk is full"):
            store.create("large", Position(2, 0), bytes(1 << 20))
        assert list(store.positions()) == ["test"]
        schedule(Journaled.load(store, "test"), 1)
    assert load(path).books.epoch == 31
