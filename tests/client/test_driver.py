"""The Python driver's own edges. test_driver_faults.py has what it shares with the C++ one."""

from collections import Counter
from dataclasses import replace

import pytest

from aoisched.client import (
    AccessPoint,
    Channel,
    Client,
    Driver,
    InvalidArgumentError,
    RoundRobin,
    SchedulerError,
    UnavailableError,
    User,
)
from tests.support.networks import HALL
from tests.support.processes import free_port


def play(driver, slots):
    for slot in slots:
        driver.report(slot, [(u, c, True) for u, c, _ in driver.assignments(slot)])


def test_a_sparse_counter_that_wraps_keeps_its_gaps(client):
    with Driver(client, HALL, modulus=20, lock_step=True) as driver:
        play(driver, [slot % 20 for slot in range(3, 100, 7)])
    status = client.get_status("hall")
    assert (status.epoch, status.epoch_count, status.late_report_count) == (96, 92, 0)


def test_a_counter_that_wraps_unannounced_is_named(client):
    with Driver(client, HALL, lock_step=True) as driver:
        play(driver, [0, 1, 2])
        with pytest.raises(InvalidArgumentError, match="give the driver its modulus"):
            driver.assignments(0)
    with pytest.raises(SchedulerError, match="closed"):
        driver.assignments(3)


def test_without_a_scheduler_its_own_fallback_runs_and_closing_says_what_is_lost():
    with Client(f"127.0.0.1:{free_port()}") as client:
        driver = Driver(client, HALL, fallback=lambda there, slot: [(there.users[slot].id, "11")])
        driver.set_unavailable(["pump"])
        assert [driver.assignments(slot)[0].user_id for slot in (0, 1)] == ["valve", "fan"]
        play(driver, [0, 1])
        assert driver.fallback_epochs == 2
        with pytest.raises(UnavailableError, match="2 reports of 'hall' were not delivered"):
            driver.close(0.1)


def test_a_refused_update_is_raised_and_undone(client):
    with Driver(client, HALL, lock_step=True) as driver:
        driver.update(replace(HALL, users=[User("falls", [2, 1])]))
        with pytest.raises(InvalidArgumentError, match="falls"):
            driver.assignments(0)
        assert driver.access_point == HALL
        assert driver.assignments(0)


@pytest.mark.parametrize("option", [{"frame": 0}, {"lead": 769}, {"modulus": 1}, {"frame": 1.5}])
def test_a_bad_option_is_named(client, option):
    with pytest.raises(InvalidArgumentError, match=next(iter(option))):
        Driver(client, HALL, **option)


@pytest.mark.parametrize(
    ("users", "channels", "most"), [(6, 3, 0), (4, 6, 2), (5, 3, 2), (2, 4, 0)]
)
def test_round_robin_gives_every_user_as_many_turns_and_every_channel(users, channels, most):
    members = [User(str(n), [1]) for n in range(users)], [Channel(str(m)) for m in range(channels)]
    access_point, turns = AccessPoint("a", *members, max_transmissions=most), RoundRobin()
    epochs = [turns(access_point) for _ in range(users * channels)]
    assert all(len({c for _, c in pairs}) == len(dict(pairs)) == len(pairs) for pairs in epochs)
    counts = Counter(pair for pairs in epochs for pair in pairs)
    assert len(counts) == users * channels
    assert len(set(Counter(user for user, _ in counts.elements()).values())) == 1
