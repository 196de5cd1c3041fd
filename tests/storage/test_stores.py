"""One suite for every store."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from aoisched.core.messages import Question, Report
from aoisched.core.network.config import Change, User
from aoisched.storage import open_store
from aoisched.storage.base import ConflictError, Entry, Position, Stored
from aoisched.storage.codec import encode_snapshot
from aoisched.storage.journal import SNAPSHOT_EVERY, Journaled
from tests.support.networks import EVERY_POLICY, core_access_point, record

START = Position(7, 0)


@pytest.fixture(params=["memory", "sqlite", "database", "pooled_database"])
def store(request, tmp_path):
    location = {"memory": "memory", "sqlite": str(tmp_path / "store.db")}.get(request.param)
    with open_store(location or request.getfixturevalue(request.param)) as opened:
        yield opened


def append(store, *sequences, key=7):
    for sequence in sequences:
        store.append(Position(key, sequence), b"%d" % sequence)


def test_what_was_written_is_read_back_in_order(store):
    store.create("a", START, b"snapshot")
    append(store, 1, 2, 3)
    assert store.load("a") == Stored(Position(7, 3), b"snapshot", [b"1", b"2", b"3"])
    assert store.load("b") is None


def test_an_id_is_created_once(store):
    store.create("a", START, b"first")
    with pytest.raises(ConflictError):
        store.create("a", Position(8, 0), b"second" * 100_000)
    assert store.load("a") == Stored(START, b"first", [])


@pytest.mark.parametrize("position", [(7, 1), (7, 2), (7, 3), (7, 5), (8, 1)])
def test_only_the_next_position_can_be_written_even_after_compaction(store, position):
    store.create("a", START, b"")
    append(store, 1, 2, 3)
    store.compact(Position(7, 2), b"two")
    with pytest.raises(ConflictError):
        store.append(Position(*position), b"stale")
    assert store.load("a") == Stored(Position(7, 3), b"two", [b"3"])


def test_of_entries_written_together_only_those_that_conflict_are_left_out(store):
    for key in (1, 2, 3):
        store.create(str(key), Position(key, 0), b"")
    append(store, 1, key=2)
    entries = [Entry(Position(key, 1), b"new %d" % key) for key in (4, 3, 2, 1)]
    assert store.append_some(entries) == {1, 3}
    assert [store.load(id).entries for id in "123"] == [[b"new 1"], [b"1"], [b"new 3"]]


def test_an_outdated_snapshot_is_ignored(store):
    store.create("a", START, b"")
    append(store, 1, 2)
    store.compact(Position(7, 2), b"two")
    store.compact(Position(7, 1), b"one")
    append(store, 3)
    assert store.load("a") == Stored(Position(7, 3), b"two", [b"3"])


def test_a_reader_gets_only_what_it_lacks(store):
    store.create("a", START, b"")
    append(store, 1, 2, 3, 4)
    store.compact(Position(7, 2), b"two")
    assert store.load("a", Position(7, 4)) == Stored(Position(7, 4), None, [])
    assert store.load("a", Position(7, 2)) == Stored(Position(7, 4), None, [b"3", b"4"])
    for stranger in (Position(7, 1), Position(7, 5), Position(8, 3)):
        assert store.load("a", stranger) == Stored(Position(7, 4), b"two", [b"3", b"4"])


def test_a_writer_from_before_a_delete_cannot_touch_the_new_life(store):
    store.create("a", START, b"old")
    append(store, 1)
    assert [store.delete("a"), store.delete("a")] == [True, False]
    store.create("a", Position(8, 0), b"new")
    with pytest.raises(ConflictError):
        append(store, 2)
    store.compact(Position(7, 1), b"stale")
    assert store.load("a") == Stored(Position(8, 0), b"new", [])


def test_ids_are_any_text_and_are_listed_in_order(store):
    ids = ["\0", "'); DROP TABLE journal; --", "A", "a", "a\0b", "aa:bb:cc", "é", "😀"]
    for key, id in enumerate(reversed(ids)):
        store.create(id, Position(key, 0), id.encode())
    assert list(store.positions()) == ids
    assert list(store.positions("a", 2)) == ["a\0b", "aa:bb:cc"]
    assert store.count() == len(ids)
    assert [store.load(id).snapshot.decode() for id in ids] == ids


def test_a_large_snapshot_comes_back_whole(store):
    first, second = os.urandom(3_000_001), os.urandom(2 << 20)
    store.create("a", START, first)
    assert store.load("a").snapshot == first
    append(store, 1)
    store.compact(Position(7, 1), second)
    assert store.load("a").snapshot == second


def test_each_position_has_one_winner_while_compaction_frees_old_keys(store):
    store.create("a", START, b"")
    together = threading.Barrier(4)

    def race(_):
        won = []
        for sequence in range(1, 150):
            if sequence % 10 == 1:
                together.wait()
            try:
                append(store, sequence)
            except ConflictError:
                continue
            won.append(sequence)
            store.compact(Position(7, sequence), b"%d" % sequence)
        return won

    with ThreadPoolExecutor(4) as pool:
        winners = sorted(sequence for won in pool.map(race, range(4)) for sequence in won)
    assert winners == list(range(1, 150))


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
@pytest.mark.parametrize("policy", EVERY_POLICY, ids=str)
def test_a_reloaded_access_point_has_the_very_same_state(store, policy):
    access_point = core_access_point([[1, 5, 30], [2, 9], range(9)], [(1,), (2,)], **vars(policy))
    journaled = Journaled.create(store, access_point)
    reports = []
    for epoch in range(1, SNAPSHOT_EVERY + 60):
        _, [decision], progress = access_point.handle(reports, Question(epoch + epoch // 50))
        record(journaled, progress)
        outcomes = [(u, c, (epoch + int(c[1])) % 3 > 0) for u, c, _ in decision.assignments]
        reports = [Report(decision.epoch, outcomes)]
        if epoch == 20:
            change = Change([User("new", [3, 4, 40])], remove_user_ids=["u1"], request_id="once")
            access_point.reconfigure(change.applied_to(access_point.config), change.request_id)
            record(journaled, change)
        if epoch % 35 == 0:
            reloaded = Journaled.load(store, "test").access_point
            assert encode_snapshot(reloaded) == encode_snapshot(access_point)
    assert len(store.load("test").entries) < SNAPSHOT_EVERY
