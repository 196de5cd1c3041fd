"""PostgreSQL as it is run: with a standby, behind a pooler, with connections that get closed."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import psycopg
import pytest

from aoisched.client import Policy
from aoisched.storage.postgres_pool import Database
from tests.support.networks import HALL, live
from tests.support.postgres import Cluster
from tests.support.processes import Scrape, eventually


def two_hosts(*clusters):
    hosts = ",".join(f"127.0.0.1:{cluster.port}" for cluster in clusters)
    return clusters[0].url().replace(f"127.0.0.1:{clusters[0].port}", hosts)


def test_replicas_follow_a_restart_and_a_promotion_and_lose_nothing(
    start_server, connect, client, cleanup
):
    primary = cleanup.enter_context(Cluster())
    standby = cleanup.enter_context(Cluster(primary))
    servers = [start_server(store=two_hosts(primary, standby), sync=True) for _ in range(2)]
    replicas, permits = connect(*servers, timeout=60), threading.Semaphore(0)
    policies, calls = [Policy(), Policy("priced", "link"), Policy("idx-v-r-q")], []

    def send(call):
        assert permits.acquire(timeout=100)
        calls.append(answer := call(replicas))
        return answer

    def strike_amid_calls(fault):
        goal = len(calls) + 40
        permits.release(100)
        eventually(lambda: len(calls) >= goal)
        fault()
        eventually(lambda: not any(connect(server).is_serving() for server in servers))

    with ThreadPoolExecutor(3) as pool:
        runs = [pool.submit(live, send, str(policy), policy, 100) for policy in policies]
        strike_amid_calls(primary.stop)
        primary.start()
        eventually(lambda: len(calls) == 100)
        strike_amid_calls(lambda: primary.stop("immediate"))
        standby.promote()
        permits.release(1_000)
    for policy, run in zip(policies, runs, strict=True):
        assert run.result() == live(lambda call: call(client), str(policy), policy, 100)


def test_a_database_that_turns_read_only_fails_readiness(start_server, connect, postgres, database):
    client, name = connect(start_server(store=database)), database.rpartition("/")[2]
    postgres.sql(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    postgres.sql(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'")
    eventually(lambda: not client.is_serving())
    postgres.sql(f"ALTER DATABASE {name} RESET default_transaction_read_only")
    client.create_access_point(HALL)


def test_connections_closed_while_idle_are_no_error(start_server, connect, postgres, database):
    server = start_server(store=database)
    client, name = connect(server), database.rpartition("/")[2]
    client.create_access_point(HALL)
    ours = f"FROM pg_stat_activity WHERE datname = '{name}'"
    for epoch in (1, 2):
        postgres.sql(f"SELECT pg_terminate_backend(pid, 5000) {ours}")
        assert client.schedule("hall", epoch).epoch == epoch
        eventually(lambda: postgres.sql(f"SELECT 1 {ours} AND query LIKE 'SHOW%'"))
    assert Scrape(server).value("aoisched_store_errors_total") == 0


def test_behind_a_pooler_no_call_fails_and_commits_are_shared(
    start_server, connect, pooled_database
):
    server = start_server(store=pooled_database)
    client = connect(server)

    def play(id):
        client.create_access_point(replace(HALL, id=id))
        return [client.schedule(id, epoch) for epoch in range(1, 25)]

    with ThreadPoolExecutor(12) as pool:
        answers = list(pool.map(play, "abcdefghijkl"))
    assert answers == answers[:1] * 12
    assert Scrape(server).value("aoisched_store_errors_total") == 0
    with psycopg.connect(pooled_database) as connection:
        query = "SELECT count(DISTINCT xmin::text) < count(*) FROM aoisched_journal"
        assert connection.execute(query).fetchone() == (True,)
        assert connection.execute("SHOW statement_timeout").fetchone() == ("0",)


@pytest.mark.parametrize(("own", "expected"), [("off", "on"), ("remote_apply", "remote_apply")])
@pytest.mark.parametrize("is_pooled", [False, True])
def test_sync_only_ever_raises_the_databases_setting(
    postgres, database, cleanup, own, expected, is_pooled
):
    postgres.sql(f"ALTER DATABASE {database.rpartition('/')[2]} SET synchronous_commit = {own}")
    url = cleanup.enter_context(postgres.pooler(database)) if is_pooled else database
    cleanup.callback((opened := Database(url, sync=True, writes=True)).close)
    assert opened.rows("SELECT current_setting('synchronous_commit')") == [(expected,)]
