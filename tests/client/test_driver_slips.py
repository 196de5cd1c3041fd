"""A slip by the caller, or one refusal, is named and gets no further. In Python and C++."""

import math
import threading
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import pytest

from aoisched.client import Absence, AgeTarget, Channel, Outcome, Policy, SchedulerError, User
from tests.support import proxy as faults
from tests.support.networks import CELL, HALL
from tests.support.processes import eventually, free_port

BIG = replace(HALL, users=[User(str(n), [1]) for n in range(8_000)])


@pytest.fixture(params=["python", "c++"])
def language(request):
    """AsyncDriver shares all this with Driver, and the model test runs it too."""
    return request.param


def attempts(client):
    return sum(channel.attempt_count for channel in client.get_status("hall").channels)


def books(client):
    status = client.get_status("hall")
    return status.epoch_count, status.missing_report_count


def test_an_update_that_is_refused_for_memory_is_dropped_and_named(
    start_driver, start_server, connect
):
    server = start_server(max_memory_mib=1)
    driver = start_driver(HALL, server.address)
    driver.play(range(3))
    driver.update(BIG)
    with pytest.raises(SchedulerError, match=r"update was refused.*memory"):
        driver.prepare(3, 60)
    assert "memory" in driver.statistics().error
    assert all(dict(grants).keys() <= {"pump", "valve", "fan"} for grants in driver.play([3, 4]))
    driver.close()
    assert driver.statistics()[:3] == (0, 0, 1)
    assert books(connect(server)) == (5, 0)


def test_a_configuration_that_is_refused_at_the_start_is_mended_by_an_update(start_driver, client):
    driver = start_driver(replace(HALL, users=[User("pump", [2, 1])]))
    with pytest.raises(SchedulerError, match="pump"):
        driver.prepare(0, 60)
    driver.play(range(3), waits=False)
    assert "pump" in driver.statistics().error
    driver.update(HALL)
    driver.close()
    assert (books(client), attempts(client)) == ((3, 0), 3)


@pytest.mark.parametrize(
    ("slip", "named"),
    [
        ({"users": [User("pump", [1], 5)]}, "max_grant_share is 5"),
        ({"policy": Policy("best")}, "policy.name 'best'"),
    ],
)
def test_closing_does_not_wait_for_a_server_that_refuses_the_configuration(
    start_driver, slip, named
):
    driver = start_driver(replace(HALL, **slip))
    driver.play(range(3), waits=False)
    driver.update(replace(HALL, **slip, max_transmissions=1))
    with pytest.raises(SchedulerError, match=f"not delivered: .*{named}"):
        driver.close(math.inf)


@pytest.mark.parametrize("modulus", [None, 101])
def test_a_slot_that_is_reported_twice_is_not_taken_for_a_wrap(start_driver, modulus):
    driver = start_driver(HALL, modulus=modulus)
    driver.play([0, 1])
    with pytest.raises(SchedulerError, match="report it once"):
        driver.report(1, [])


@pytest.mark.parametrize(("ids", "end"), [([], "at all"), (["fan"], "for 'fan'")])
def test_an_absence_of_every_slot_is_noticed(start_driver, ids, end):
    driver = start_driver(HALL, absences=[Absence(3, [0, 1], ids)])
    assert not driver.statistics().notice
    driver.set_absences([Absence(3, [0, 1, 2], ids)])
    assert driver.statistics().notice.endswith(f"every slot, so there are no grants {end}")


def test_a_mask_is_not_taken_for_the_numbers_of_slots(start_driver, language):
    mask, driver = (5, [1, 1, 1, 1, 0], [], []), start_driver(HALL)
    with pytest.raises(SchedulerError, match="not a mask"):
        Absence(*mask) if language == "python" else driver.call("set_absences", 1, *mask)


def test_a_user_that_never_joined_takes_no_other_outcome_with_it(start_driver, proxy, client):
    driver, answer = start_driver(HALL), threading.Event()
    assert driver.prepare(0, 60)
    proxy.rule = lambda seen: answer.wait() and None
    driver.update(replace(HALL, users=[*HALL.users, User("falls", [2, 1])]))
    driver.update(replace(HALL, users=HALL.users[:2]))
    driver.report(0, [Outcome("falls", "11", True), Outcome("fan", "16", True)])
    answer.set()
    driver.close()
    assert [channel.attempt_count for channel in client.get_status("hall").channels] == [0, 1]


def test_reports_get_through_while_plans_find_no_memory(start_driver, proxy, client):
    proxy.rule = lambda seen: getattr(seen.request, "epoch_count", 0) and faults.NO_MEMORY
    driver = start_driver(HALL)
    eventually(client.list_access_points)
    driver.play(range(5), waits=False)
    eventually(lambda: books(client) == (5, 0) and "CAPACITY" in driver.statistics().error)
    proxy.rule = lambda seen: None

    def is_planned():
        with suppress(SchedulerError):  # A refusal may have been under way.
            return driver.prepare(5, 60)

    eventually(is_planned)


@pytest.mark.parametrize("modulus", [101, 2**32])
def test_with_a_modulus_a_slot_that_has_gone_by_is_refused(start_driver, client, modulus):
    driver = start_driver(HALL, modulus=modulus)
    driver.play([modulus - 2, modulus - 1, 0, 1])
    for slot in (1, 0, modulus - 1):
        for call in (driver.assignments, lambda slot: driver.report(slot, [])):
            with pytest.raises(SchedulerError, match=f"slot {slot} is not after slot 1,"):
                call(slot)
    driver.play([2, 62])
    driver.close()
    assert books(client) == (65, 59)


def test_most_of_a_wrap_may_be_skipped_if_it_is_declared(start_driver, client):
    driver = start_driver(HALL, modulus=101, absences=[Absence(101, range(2, 101))])
    driver.play([0, 1] * 3)
    driver.close()
    assert books(client) == (204, 198)


@pytest.mark.parametrize(("far", "lock_step"), [(500, False), (10**9, False), (10**9, True)])
def test_a_look_far_ahead_moves_nothing(start_driver, client, far, lock_step):
    driver = start_driver(HALL, frame=5, lock_step=lock_step)
    driver.play(range(10))
    driver.has_plan(far)
    assert driver.assignments(far)
    assert far == 500 or "far ahead" in driver.statistics().error
    driver.play(range(10, 60))
    driver.close()
    end = driver.statistics()
    assert (end.fallback_epochs <= 1, end.lead, end.error, books(client)) == (True, 5, "", (60, 0))


def test_a_report_far_ahead_counts_only_if_the_radio_goes_on_from_it(start_driver, client):
    driver = start_driver(HALL)
    driver.play(range(3))
    driver.play([10**9, 3], waits=False)
    assert "slot 1000000000, whose report is dropped" in driver.statistics().error
    driver.play([10**6], waits=False)
    driver.play([10**6 + 1, 2 * 10**6])
    driver.close()
    assert (client.get_status("hall").epoch, attempts(client)) == (2 * 10**6 + 2, 14)


def test_a_radio_that_waited_for_a_wrong_slot_gets_back_on_its_plans(start_driver):
    driver = start_driver(HALL)
    driver.play(range(3))
    assert driver.prepare(5_000, 60)
    driver.play(range(3, 10))
    end = driver.statistics()
    assert (end.fallback_epochs, "back from a slot far ahead" in end.notice) == (0, True)


def test_a_radio_that_never_reports_keeps_its_plans(start_driver):
    driver = start_driver(HALL, modulus=20_480, frame=2, lead=0, lock_step=True)
    assert all(driver.assignments(slot % 20_480) for slot in range(20_000, 23_000, 100))
    assert driver.statistics().fallback_epochs == 0


def test_a_sample_from_the_future_is_named_at_once_and_costs_no_outcome(start_driver, client):
    driver = start_driver(HALL)
    driver.report(0, [])
    driver.report(
        1, [Outcome("fan", "16", True), Outcome("pump", "11", True, sample_age_epochs=-1)]
    )
    assert "slot 1: outcomes[1].sample_age_epochs of user 'pump' is -1" in driver.statistics().error
    driver.close()
    assert [user.age for user in client.get_status("hall").users] == [1, 3, 1]
    assert driver.statistics().dropped_reports == 0


def test_in_lock_step_a_bad_outcome_is_raised_and_the_others_are_kept(start_driver, client):
    driver = start_driver(HALL, lock_step=True)
    with pytest.raises(SchedulerError, match=r"outcomes\[0\].user_id 'nobody' is not a user"):
        driver.report(0, [Outcome("nobody", "11", True), Outcome("fan", "16", True)])
    driver.close()
    assert (attempts(client), driver.statistics().dropped_reports) == (1, 1)


@pytest.mark.parametrize(
    ("meddling", "named", "slots"),
    [
        ({"channels": [Channel("new")]}, "new", 60),
        ({"remove_user_ids": ["fan"]}, "fan", 1_100),
    ],
)
def test_members_that_another_adds_or_removes_are_put_right(
    start_driver, client, meddling, named, slots
):
    driver = start_driver(HALL, frame=30, lead=0, lock_step=True)
    driver.play(range(30))
    client.update_access_point("hall", **meddling)
    driver.play(range(30, 30 + slots), waits=False)
    assert f"'{named}' on the server; the driver has restored" in driver.statistics().notice
    assert client.get_access_point("hall") == HALL


def test_a_report_outlives_the_removal_of_its_user_by_another(start_driver, client):
    driver = start_driver(HALL, lock_step=True)
    driver.play([0])
    assert driver.prepare(1, 60)
    client.update_access_point("hall", remove_user_ids=["fan"])
    driver.report(100, [])
    driver.report(101, [Outcome("fan", "11", True)])
    driver.close()
    assert (attempts(client), driver.statistics().dropped_reports) == (3, 0)


def test_a_second_driver_is_named(start_driver):
    one = start_driver(HALL)
    one.play(range(3))
    start_driver(HALL).play(range(10))
    one.play(range(3, 6))
    assert "a second driver" in one.statistics().error
    assert "wraps" not in one.statistics().error


def test_a_wait_may_be_without_end(start_driver, proxy, client):
    proxy.refusals.append(faults.DOWN)
    driver = start_driver(HALL)
    assert driver.prepare(0, math.inf)
    proxy.refusals.extend([faults.DOWN] * 2)
    driver.report(0, [])
    driver.close(math.inf)
    assert books(client) == (1, 0)


def test_an_update_that_changes_nothing_is_not_queued(start_driver):
    driver = start_driver(HALL, f"127.0.0.1:{free_port()}")
    for access_point in (HALL, replace(HALL, users=HALL.users[::-1]), *[BIG] * 2):
        driver.update(access_point)
    assert driver.statistics().queued_reports == 1


def test_a_plan_that_is_merely_late_is_named(start_driver, proxy):
    driver, answer = start_driver(HALL), threading.Event()
    driver.play([0])
    assert driver.prepare(1, 60)
    proxy.rule = lambda seen: answer.wait() and None
    driver.play([1, 2], waits=False)
    error = driver.statistics().error
    answer.set()
    assert "did not come in time" in error or "no answer" in error  # After 2 s it is no answer.


@pytest.mark.parametrize(("slots", "lead"), [(8, 21), (30, 43)])
def test_the_plan_that_catches_up_doubles_the_lead_again_only_if_it_takes_longer_than_that(
    start_driver, proxy, slots, lead
):
    driver, answers = start_driver(HALL, frame=10), threading.Semaphore(0)
    driver.play([0])
    asked = len(proxy.plans())
    proxy.rule = lambda seen: answers.acquire(timeout=60) and None
    driver.play(range(1, 11), waits=False)
    eventually(lambda: len(proxy.plans()) > asked)
    driver.play(range(11, 35), waits=False)
    answers.release()
    eventually(lambda: len(proxy.plans()) > asked + 1)
    assert driver.statistics().lead == 21
    driver.play(range(35, 35 + slots), waits=False)
    answers.release(100)
    assert driver.prepare(35 + slots, 60)
    assert driver.statistics().lead == lead


def test_an_overloaded_server_is_left_alone_and_loses_nothing(start_driver, proxy, client):
    driver = start_driver(HALL, frame=4)
    driver.play(range(4))
    assert driver.prepare(4, 60)
    proxy.seen.clear()
    proxy.refusals.extend([faults.OVERLOADED] * 3)
    driver.update(replace(HALL, max_transmissions=1))
    driver.play(range(4, 40), waits=False)
    assert driver.prepare(40, 60)
    driver.play(range(40, 80), waits=False)
    driver.close()
    pauses = [b.time - a.time for a, b in pairwise(proxy.seen[:4])]
    assert all(p >= least for p, least in zip(pauses, (0.05, 0.1, 0.2), strict=True)), pauses
    assert len({seen.peer for seen in proxy.seen}) == 1
    assert max(plan.epoch_count for plan in proxy.plans()) <= 8
    assert (driver.statistics()[1:4], books(client)) == ((0, 0, 4), (80, 0))
    assert client.get_access_point("hall").max_transmissions == 1


def test_it_leaves_a_replica_that_has_lost_its_database(start_driver, proxy):
    proxy.rule = lambda seen: seen.peer == proxy.seen[0].peer and faults.NO_DATABASE
    assert start_driver(HALL).prepare(0, 60)


def test_targets_and_the_epoch_length_are_registered_updated_and_restored(start_driver, client):
    driver = start_driver(CELL)
    driver.play([0])
    assert client.get_access_point("cell") == CELL
    stop, thermometer, arm, lamp = CELL.users
    users = [
        replace(stop, target=AgeTarget(20, 0.01)),
        thermometer,
        replace(arm, target=None),
        lamp,
    ]
    for changed in (replace(CELL, epoch_seconds=0), replace(CELL, users=users, epoch_seconds=0)):
        driver.update(changed)
    driver.close()
    assert client.get_access_point("cell") == changed
    restored = replace(CELL, users=[*users[:2], *CELL.users[2:]])
    start_driver(restored).play([0])
    assert client.get_access_point("cell") == restored


@pytest.mark.parametrize("options", [{}, {"frame": 10, "lead": 0}])
def test_a_radio_that_asks_for_a_slot_as_soon_as_it_has_reported_gets_plans(start_driver, options):
    """This is the README's loop. In place of a sleep, each slot lasts until the driver is idle."""
    driver = start_driver(HALL, **options)
    for slot in range(60):
        grants = driver.assignments(slot)
        assert driver.prepare(slot, 60)
        driver.report(slot, [Outcome(*grant, True) for grant in grants])
    assert driver.statistics().fallback_epochs <= 2
    assert driver.statistics().lead <= 1


def test_a_radio_that_leaves_time_between_slots_keeps_a_lead_of_0(start_driver):
    driver = start_driver(HALL)
    driver.play(range(30))
    assert (driver.statistics().fallback_epochs, driver.statistics().lead) == (0, 0)
