import asyncio
import random
import resource
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from aoisched.client import AccessPoint, AsyncClient, Outcome, UnavailableError, User
from aoisched.sim import load_scenario
from aoisched.sim.access_point import SimulatedAccessPoint, Timing
from aoisched.sim.world import World
from tests.support.networks import EVERY_POLICY, HALL, live
from tests.support.processes import Scrape, eventually


def test_sigkill_at_random_moments_changes_no_decision_under_any_policy(
    spawn_server, client, connect
):
    server, rng = spawn_server("--store", "store.db"), random.Random(0)
    retrying, calls, epochs = connect(server, timeout=60), [], 100

    def send(call):
        calls.append(None)
        return call(retrying)

    with ThreadPoolExecutor(len(EVERY_POLICY)) as pool:
        runs = [pool.submit(live, send, str(p), p, epochs, 0, True) for p in EVERY_POLICY]
        for moment in sorted(rng.sample(range(len(EVERY_POLICY) * epochs), 4)):
            eventually(lambda moment=moment: len(calls) >= moment or any(r.done() for r in runs))
            server.kill()
            server.start()
    for policy, run in zip(EVERY_POLICY, runs, strict=True):
        assert run.result() == live(lambda call: call(client), str(policy), policy, epochs, 0, True)


def test_scraped_costs_equal_the_simulators_books_through_outages(spawn_server):
    server = spawn_server("--store", "store.db")
    world = World(load_scenario("factory"), seed=3)
    access_point = SimulatedAccessPoint("factory", world, Timing(deadline=0.2))
    stop = asyncio.Event()

    def let_the_scheduler_decide():
        goal = world.books.epochs - access_point.fallback_epochs + 150
        eventually(lambda: world.books.epochs - access_point.fallback_epochs > goal)

    def disturb():
        for _ in range(2):
            let_the_scheduler_decide()
            server.kill()
            missed = access_point.fallback_epochs + 100
            eventually(lambda missed=missed: access_point.fallback_epochs > missed)
            server.start()

    async def run():
        async with AsyncClient(server.address, timeout=30) as client:
            await access_point.register(client)
            running = asyncio.create_task(access_point.run(client, None, stop))
            await asyncio.to_thread(disturb)
            await asyncio.to_thread(let_the_scheduler_decide)
            stop.set()
            await running

    asyncio.run(run())
    scrape, books = Scrape(server), world.books
    assert scrape.value("aoisched_epochs_total") == books.epochs
    assert scrape.value("aoisched_holding_cost_total") == pytest.approx(books.holding_cost, 1e-12)
    assert scrape.value("aoisched_transmission_cost_total") == books.transmission_cost


def test_sigterm_fails_health_first_and_stops_cleanly_with_streams_open(
    spawn_server, connect, open_channel
):
    server = spawn_server("--store", "store.db", before_exec=[])  # A fork has no orderly exit.
    client = connect(server)
    client.create_access_point(HALL)
    client.step("hall", 42)
    health = health_pb2_grpc.HealthStub(open_channel(server.address))
    watch = health.Watch(health_pb2.HealthCheckRequest())
    assert next(watch).status == health_pb2.HealthCheckResponse.SERVING
    server.process.send_signal(signal.SIGTERM)
    assert next(watch).status == health_pb2.HealthCheckResponse.NOT_SERVING
    assert server.process.wait(60) == 0
    eventually(lambda: "stopping on a signal" in server.log)
    assert "Traceback" not in server.log
    server.start()
    assert client.step("hall").epoch == 42


@pytest.mark.skipif(sys.platform != "linux", reason="prlimit is Linux's")
def test_nothing_is_acknowledged_that_the_disk_refused(spawn_server, connect, tmp_path):
    server = spawn_server("--store", "store.db")
    client = connect(server)
    # The log is reused from its start, so it must be filled before the next write can extend it.
    client.create_access_point(AccessPoint("filler", [User("u", range(4_096))]))
    client.create_access_point(HALL)
    client.report_outcome("hall", 1, [])
    before, unlimited = client.get_status("hall"), resource.RLIM_INFINITY
    size = (tmp_path / "store.db-wal").stat().st_size
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, unlimited))
    with pytest.raises(UnavailableError, match="is the disk full"):
        client.report_outcome("hall", 2, [Outcome("pump", "11", True)], timeout=2)
    assert client.get_status("hall") == before
    assert Scrape(server).value("aoisched_store_errors_total") > 0
    eventually(lambda: not client.is_serving())

    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    eventually(client.is_serving)
    client.report_outcome("hall", 2, [Outcome("pump", "11", True)])
    server.kill()
    server.start()
    assert client.get_status("hall").channels[0].attempt_count == 1
