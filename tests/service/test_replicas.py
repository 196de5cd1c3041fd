"""Several servers on one PostgreSQL."""

import math
import os
import random
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import psycopg
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from aoisched.client import (
    AccessPoint,
    AlreadyExistsError,
    NotFoundError,
    Outcome,
    Policy,
    UnavailableError,
    User,
)
from aoisched.v1 import scheduler_pb2 as pb
from aoisched.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.support.networks import HALL, live
from tests.support.postgres import PASSWORD, Cluster
from tests.support.processes import Scrape, eventually, free_port
from tests.support.relay import Relay

DELIVERED = [Outcome("pump", "11", True)]


@pytest.fixture
def pair(start_server, database):
    return start_server(store=database), start_server(store=database)


@pytest.fixture
def clients(pair, connect):
    """The first has served `hall` for long enough to trust its cache."""
    one, other = map(connect, pair)
    one.create_access_point(HALL)
    for epoch in range(1, 21):
        one.step("hall", epoch)
    return one, other


def test_reads_are_never_stale(clients):
    one, other = clients
    other.report_outcome("hall", 20, DELIVERED)
    assert one.get_status("hall") == other.get_status("hall")


def test_a_repeat_is_not_answered_from_a_stale_cache(clients):
    one, other = clients
    other.report_outcome("hall", 20, DELIVERED)
    assert one.schedule("hall").epoch == 21


def test_a_refusal_is_not_made_from_a_stale_cache(clients):
    one, other = clients
    other.update_access_point("hall", users=[User("new", [1])])
    assert one.report_outcome("hall", 20, [Outcome("new", "11", True)]).transmission_cost == 0.5


def test_a_write_from_a_stale_cache_loses_even_after_compaction(clients):
    one, other = clients
    other.report_outcome("hall", 20, DELIVERED)
    other.update_access_point("hall", remove_user_ids=["fan"])
    with pytest.raises(AlreadyExistsError):
        one.report_outcome("hall", 20, [])


def test_a_delete_and_a_new_life_elsewhere_are_seen(clients):
    one, other = clients
    other.delete_access_point("hall")
    other.create_access_point(replace(HALL, users=[User("new", [1, 9])]))
    for epoch in range(1, 21):
        other.step("hall", epoch)
    assert one.schedule("hall", 20) == other.schedule("hall", 20)
    other.delete_access_point("hall")
    with pytest.raises(NotFoundError):
        one.schedule("hall", 20)
    one.create_access_point(HALL)
    assert other.get_access_point("hall") == HALL


def test_only_the_replica_that_wrote_last_exports_an_access_point(pair, clients):
    def exported():
        return [[s.value for s in Scrape(server).all("aoisched_epochs_total")] for server in pair]

    one, other = clients
    other.get_status("hall")
    assert exported() == [[19], []]
    other.report_outcome("hall", 20, [])
    assert exported() == [[], [20]]
    one.get_status("hall")
    assert exported() == [[], [20]]
    one.delete_access_point("hall")
    assert exported() == [[], []]


def test_an_idle_access_point_leaves_memory_and_comes_back_whole(start_server, connect, database):
    server = start_server(store=database, idle_seconds=0.2)
    client = connect(server)
    client.create_access_point(HALL)
    decision = client.schedule("hall", 9)
    eventually(lambda: Scrape(server).value("aoisched_loaded_access_points") == 0)
    assert Scrape(server).value("aoisched_claimed_memory_bytes") == 0
    assert Scrape(server).value("aoisched_access_point_stored", access_point="hall") == 1
    assert client.schedule("hall") == decision


def test_a_replica_serves_more_access_points_than_fit_its_memory(start_server, connect, database):
    server = start_server(store=database, max_memory_mib=1)
    client, users = connect(server), [User(str(n), range(1_000)) for n in range(9)]
    for id in "abcdef":
        client.create_access_point(AccessPoint(id, users, HALL.channels))
    assert [client.schedule(id, 5).epoch for id in "abcdef"] == [5] * 6
    assert Scrape(server).value("aoisched_claimed_memory_bytes") <= 1 << 20


def test_a_commit_whose_answer_was_lost_counts_once(start_server, connect, postgres, database):
    with Relay(postgres.port) as relay:
        url = database.replace(f":{postgres.port}/", f":{relay.port}/") + "?sslmode=disable"
        client = connect(start_server(store=url))
        client.create_access_point(HALL)
        relay.lose_answer_to(b"\xa4pump\xa211\xc3")
        client.report_outcome("hall", 1, DELIVERED)
        assert relay.answers_lost == 1
        assert client.get_status("hall").channels[0].attempt_count == 1


def test_behind_one_address_a_client_leaves_a_replica_that_has_lost_its_database(
    start_server, connect, open_channel, postgres, database, cleanup, monkeypatch
):
    monkeypatch.setattr("aoisched.service.server._FIRST_HANG_UP_SECONDS", 0.2)
    monkeypatch.setattr("aoisched.storage.postgres_pool._PING_TIMEOUT_SECONDS", 0.5)
    link = cleanup.enter_context(Relay(postgres.port))
    cut_off = start_server(store=database.replace(f":{postgres.port}/", f":{link.port}/"))
    other = start_server(store=database)
    balancer = cleanup.enter_context(Relay(int(cut_off.address.rpartition(":")[2])))
    connect(other).create_access_point(HALL)
    stub = SchedulerServiceStub(open_channel(balancer.address))  # It never reconnects by choice.
    request = pb.ScheduleRequest(access_point_id="hall", epoch=1)
    decision = stub.Schedule(request)

    # As a Kubernetes Service does, it sends only new connections elsewhere.
    balancer._target = "127.0.0.1", int(other.address.rpartition(":")[2])
    link._target = "127.0.0.1", free_port()
    link.silence_open_connections()
    eventually(lambda: not connect(cut_off).is_serving())
    eventually(lambda: stub.Schedule.future(request, timeout=10).exception() is None)
    assert stub.Schedule(request) == decision
    alive = health_pb2_grpc.HealthStub(open_channel(cut_off.address)).Check
    request = health_pb2.HealthCheckRequest(service="liveness")
    eventually(lambda: alive.future(request, timeout=10).exception() is None)


def test_a_slow_commit_holds_up_no_other_access_point(clients, database):
    one, _ = clients
    one.create_access_point(replace(HALL, id="yard"))
    with psycopg.connect(database) as blocker, ThreadPoolExecutor(1) as pool:
        blocker.execute("SELECT FROM aoisched_access_points WHERE id = 'hall' FOR UPDATE")
        slow = pool.submit(one.schedule, "hall", 21)
        eventually(lambda: blocker.execute("SELECT 1 FROM pg_locks WHERE NOT granted").fetchone())
        assert [one.step("yard", epoch).epoch for epoch in (1, 2, 3)] == [1, 2, 3]
        assert not slow.done()
        blocker.rollback()
        assert slow.result().epoch == 21


@pytest.mark.parametrize("outage", ["stopped", "frozen"])
def test_an_outage_fails_calls_and_readiness_and_ends_by_itself(
    start_server, connect, open_channel, outage, caplog, monkeypatch
):
    monkeypatch.setattr("aoisched.storage.postgres_pool._PING_TIMEOUT_SECONDS", 0.5)
    monkeypatch.setattr("aoisched.service.server._FIRST_HANG_UP_SECONDS", math.inf)
    caplog.set_level("DEBUG", "aoisched")
    with Cluster() as cluster:
        server = start_server(store=cluster.url())
        client, health = connect(server), health_pb2_grpc.HealthStub(open_channel(server.address))
        client.create_access_point(HALL)
        decision = client.schedule("hall", 3)
        frozen = cluster.process_ids() if outage == "frozen" else []
        for pid in frozen:
            os.kill(pid, signal.SIGSTOP)
        if not frozen:
            cluster.stop()
        try:
            eventually(lambda: not client.is_serving())
            alive = health.Check(health_pb2.HealthCheckRequest(service="liveness"))
            assert alive.status == health_pb2.HealthCheckResponse.SERVING
            with pytest.raises(UnavailableError, match="cannot use PostgreSQL") as refused:
                client.schedule("hall", 3, timeout=1)
            assert Scrape(server).value("aoisched_store_up") == 0
        finally:
            for pid in frozen:
                os.kill(pid, signal.SIGCONT)
        if not frozen:
            cluster.start()
        eventually(client.is_serving)
        assert client.schedule("hall", 3) == decision
        assert "is back" in caplog.text
        assert PASSWORD not in caplog.text + str(refused.value)


def test_three_replicas_in_chaos_decide_as_one_undisturbed_server(spawn_server, connect, client):
    """One of them is behind PgBouncer."""
    policies = [Policy(), Policy("priced", "link"), Policy("idx-v-r-q")]
    epochs, calls, rng = 150, [], random.Random(0)
    allowed = 0  # Holds the runs back, so that on any machine they outlast the chaos.
    with (
        Cluster() as cluster,
        cluster.pooler(cluster.url()) as pooled,
        ThreadPoolExecutor(12) as pool,
    ):
        urls = cluster.url(), pooled, cluster.url()
        servers = [spawn_server(wait=False, AOISCHED_STORE=url) for url in urls]
        for server in servers:
            server.wait_until_listening()
        replicas = [connect(server, timeout=0.5) for server in servers]

        def anywhere(call):
            def attempt():
                try:
                    return [call(rng.choice(replicas))]
                except UnavailableError:
                    return None

            return eventually(attempt)[0]

        def send(call):
            eventually(lambda: len(calls) < allowed)
            calls.append(None)
            duplicate = pool.submit(anywhere, call) if rng.random() < 0.3 else None
            answer = anywhere(call)
            assert duplicate is None or duplicate.result() == answer
            return answer

        def let_pass(count):
            nonlocal allowed
            goal = len(calls) + count
            allowed = goal + 20
            eventually(lambda: len(calls) >= goal or all(run.done() for run in runs))

        runs = [pool.submit(live, send, str(policy), policy, epochs) for policy in policies]
        for victim, database_stop in zip(servers, ("immediate", None, "fast"), strict=True):
            let_pass(40)
            victim.kill()
            let_pass(10)
            victim.start(wait=False)
            let_pass(10)
            victim.wait_until_listening()
            let_pass(10)
            victim.process.send_signal(signal.SIGSTOP)
            let_pass(15)
            victim.process.send_signal(signal.SIGCONT)
            if database_stop:
                cluster.stop(database_stop)
                cluster.start()
        assert not any(run.done() for run in runs), [run.result() for run in runs if run.done()]
        allowed = math.inf
        for policy, run in zip(policies, runs, strict=True):
            assert run.result() == live(lambda call: call(client), str(policy), policy, epochs)
        assert all("Traceback" not in server.log for server in servers)
