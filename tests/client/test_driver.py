"""The Python driver's own edges. The files beside this have what it shares with the C++ one."""

import asyncio
import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from aoisched.client import (
    Absence,
    AccessPoint,
    AsyncClient,
    AsyncDriver,
    Channel,
    Client,
    Driver,
    InvalidArgumentError,
    Outcome,
    RoundRobin,
    SchedulerError,
    UnavailableError,
    User,
)
from tests.support.networks import HALL
from tests.support.processes import eventually, free_port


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


def test_closing_raises_the_refusal_of_the_configuration_itself(server, client):
    wrong = replace(HALL, users=[User("pump", [1], max_grant_share=-1)])

    async def close_in_a_loop():
        async with AsyncClient(server.address) as own:
            play(driver := AsyncDriver(own, wrong), [0])
            await driver.close(math.inf)

    play(driver := Driver(client, wrong), [0])
    for close in (lambda: driver.close(math.inf), lambda: asyncio.run(close_in_a_loop())):
        with pytest.raises(InvalidArgumentError, match="max_grant_share is -1"):
            close()


def test_an_empty_or_unheard_outcome_need_not_say_that_nothing_was_delivered():
    for kind in ({"empty": True}, {"unheard": True}):
        assert Outcome("pump", "11", **kind) == Outcome("pump", "11", False, **kind)
    with pytest.raises(TypeError, match="needs delivered"):
        Outcome("pump", "11", unheard=False)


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


def test_round_robin_keeps_the_place_of_one_who_is_absent_or_out_of_budget():
    users = [User("sleeper", [1]), User("battery", [1], 0.1), User("a", [1]), User("b", [1])]
    turns = RoundRobin([Absence(50, range(1, 50), ["sleeper"]), Absence(10, [9])])
    access_point = AccessPoint("a", users, [Channel("11")])
    played = [dict(turns(access_point)) for _ in range(1_000)]
    assert [slot for slot, grants in enumerate(played) if not grants] == [*range(9, 1_000, 10)]
    assert [slot for slot, each in enumerate(played) if "sleeper" in each] == [*range(0, 1_000, 50)]
    counts = Counter(user for grants in played for user in grants)
    assert 100 <= counts["battery"] <= 108
    assert abs(counts["a"] - counts["b"]) <= 1


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((0, []), "period is 0"),
        ((5, [5]), r"slots\[0\] is 5"),
        ((5, 4), "slots is 4"),
        ((2, [True, False]), "not a mask"),
        ((5, np.arange(5) < 4), "not a mask"),
        ((5, [0], "pump"), "user_ids is 'pump'"),
        ((5, [0], [], [11]), r"channel_ids\[0\] is 11"),
    ],
)
def test_a_bad_absence_is_named(arguments, named):
    with pytest.raises(InvalidArgumentError, match=named):
        Absence(*arguments)


def test_an_absence_of_a_stranger_is_noticed(client):
    with Driver(client, HALL, absences=[Absence(2, [0], ["pmup"])]) as driver:
        assert "'pmup'" in driver.notice


def test_polling_for_a_plan_fetches_it(client):
    with Driver(client, HALL) as driver:
        for slot in (7, 300):
            eventually(lambda slot=slot: driver.has_plan(slot))
            play(driver, [slot])
        assert driver.fallback_epochs == 0


def test_a_slip_in_every_slot_is_logged_once(client, caplog):
    with Driver(client, HALL) as driver:
        for slot in range(50):
            driver.report(slot, [Outcome("pump", "11", True, sample_age_epochs=-1)])
    assert caplog.text.count("sample_age_epochs") == 1


def test_a_driver_whose_client_is_closed_says_so(server):
    with Client(server.address) as client:
        driver = Driver(client, HALL)
        assert driver.prepare(0, 60)
    play(driver, [0, 1])
    eventually(lambda: "the client is closed" in str(driver.error))
    with pytest.raises(UnavailableError, match="client is closed"):
        driver.close(0)
