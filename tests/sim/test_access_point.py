import asyncio
from dataclasses import replace

import pytest

from aoisched.client import AsyncClient, UnavailableError
from aoisched.sim import InputError
from aoisched.sim.access_point import SimulatedAccessPoint, Timing, run_all
from aoisched.sim.world import World
from tests.support.networks import scenario
from tests.support.processes import eventually, free_port

CHURN = {"mean_stay": 30, "mean_absence": 10}
MEMBERS = {
    "users": [{"id": "u", "count": 5, "holding_costs": {"kind": "random"}, "churn": CHURN}],
    "channels": [{"id": "c", "count": 2, "success_rate": 0.7, "transmission_cost": 2}],
}
RESTLESS = scenario(**MEMBERS)
PATIENT = Timing(deadline=60)


def simulate(
    address, epochs, *, ids=("a",), timing=PATIENT, seed=0, meanwhile=None, reset=False, of=RESTLESS
):
    fleet = [SimulatedAccessPoint(id, World(of, seed + k), timing) for k, id in enumerate(ids)]

    async def run():
        async with AsyncClient(address, timeout=30 if timing.patience > 1 else 0.5) as client:
            for access_point in fleet:
                await access_point.register(client, reset=reset)
            beside = [asyncio.to_thread(meanwhile, fleet[0])] if meanwhile else []
            await asyncio.gather(run_all(fleet, client, epochs, asyncio.Event()), *beside)

    asyncio.run(run())
    return fleet


def assert_books_agree(status, *runs):
    books = [run.world.books for run in runs]
    assert status.epoch_count == sum(own.epochs for own in books)
    assert status.holding_cost == pytest.approx(sum(own.holding_cost for own in books), rel=1e-12)
    assert status.transmission_cost == sum(own.transmission_cost for own in books)


def test_many_access_points_with_churn_keep_the_same_books_as_the_server(server, client):
    for access_point in simulate(server.address, 100, ids="abc"):
        assert_books_agree(client.get_status(access_point.id), access_point)
        assert access_point.fallback_epochs == 0


@pytest.mark.parametrize("period", [0, 0.0005])
def test_a_late_scheduler_is_replaced_by_the_fallback_and_told_everything(server, client, period):
    [access_point] = simulate(server.address, 200, timing=Timing(period, deadline=1e-6))
    assert access_point.fallback_epochs > 0
    assert_books_agree(client.get_status("a"), access_point)


def test_a_second_run_goes_on_from_the_first(server, client):
    runs = simulate(server.address, 77) + simulate(server.address, 50)
    assert runs[1].first_epoch == 78
    assert_books_agree(client.get_status("a"), *runs)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("frame", [1, 7])
def test_the_books_agree_in_a_real_frame_that_begins_and_ends_idle(server, client, declared, frame):
    absences = [
        {"period": 5, "slots": ["0-2"]},
        {"period": 20, "slots": ["0-14"], "users": ["u-1"]},
        {"period": 2, "slots": [1], "channels": ["c-2"]},
    ]
    absences = [each | {"declared": declared} for each in absences]
    framed = scenario(**MEMBERS, absences=absences, timing={"frame": frame})
    runs = simulate(server.address, 97, of=framed) + simulate(server.address, 64, of=framed)
    assert_books_agree(client.get_status("a"), *runs)
    assert all(run.world.books.transmission_cost and not run.fallback_epochs for run in runs)


@pytest.mark.parametrize(
    ("policy", "frame"), [({}, 1), ({"name": "priced", "estimator": "link"}, 7)]
)
def test_the_books_agree_and_budgets_hold_with_every_kind_of_user(server, client, policy, frame):
    fading, bursts = {"doppler": 0.02, "margin_db": [3, 9]}, {"mean_length": 8, "mean_gap": 30}
    pauses = [{"starts_at": 90, "back_at": 160}]
    periodic = {"kind": "periodic", "period": 9.5, "jitter": 0.4, "delay": 3, "pauses": pauses}
    kinds = [
        {"max_grant_share": 0.02, "null_frames": False},
        {"max_grant_share": 0.1, "sampling": periodic, "null_frames": False, "fading": fading},
        {"sampling": {"kind": "poisson", "period": 6}, "null_frames": False, "churn": CHURN},
        {"sampling": periodic, "link_fading": fading, "bursts": bursts},
        {"link_bursts": bursts},
    ]
    users = [{"id": n, "holding_costs": {"kind": "linear"}} | kind for n, kind in enumerate(kinds)]
    absences = [{"period": 4, "slots": [1]}, {"period": 9, "slots": ["0-3"], "users": [0, 3]}]
    keys = {"users": users, "absences": absences, "policy": policy, "timing": {"frame": frame}}
    [run] = simulate(server.address, 300, of=scenario(**MEMBERS | keys))
    assert_books_agree(status := client.get_status("a"), run)
    ages = zip(run.world.users, run.world.ages, run.world.present, strict=True)
    assert {u.id: u.age for u in status.users} == {u.id: age for u, age, there in ages if there}
    assert run.fallback_epochs == 0
    assert 0 < run.world.grants[0] <= 0.02 * 300 + 8
    assert 0 < run.world.grants[1] <= 0.1 * 300 + 8


def test_another_configuration_is_replaced_only_on_request(server, client):
    simulate(server.address, 10)
    with pytest.raises(InputError, match="--reset"):
        simulate(server.address, 10, seed=1)
    assert client.get_status("a").epoch == 11
    [access_point] = simulate(server.address, 5, seed=1, reset=True)
    assert_books_agree(client.get_status("a"), access_point)


def test_a_server_that_comes_back_empty_is_told_the_configuration_again(start_server, connect):
    first = start_server(listen=f"127.0.0.1:{free_port()}")

    def swap(access_point):
        eventually(lambda: access_point.world.books.epochs > 20)
        first.stop()
        start_server(listen=first.address)

    simulate(first.address, 600, timing=Timing(0.005, 0.005), meanwhile=swap)
    assert connect(first).get_status("a").epoch == 601


def test_reports_that_cannot_be_delivered_are_an_error(start_server):
    server = start_server()
    timing = replace(PATIENT, period=0.005, deadline=0.005, patience=0.1)
    with pytest.raises(UnavailableError, match="reports of 'a' were not delivered"):
        simulate(server.address, 100, timing=timing, meanwhile=lambda _: server.stop())
