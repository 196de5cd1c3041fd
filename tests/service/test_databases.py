"""PostgreSQL as it is run: with a standby, behind a pooler, with connections that get closed."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import psycopg
import pytest

from aoisched.client import Policy, UnavailableError
from aoisched.storage.postgres_pool import Database
from tests.support.networks import HALL, live
from tests.support.postgres import PASSWORD, Cluster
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


def test_a_lost_synchronous_standby_fails_readiness_and_leaves_no_backend_waiting(
    start_server, connect, cleanup, monkeypatch
):
    monkeypatch.setattr("aoisched.storage.postgres_pool._PING_TIMEOUT_SECONDS", 0.5)
    primary = cleanup.enter_context(Cluster())
    standby = cleanup.enter_context(Cluster(primary))
    busy, idle = (start_server(store=f"{primary.url()}?application_name={n}") for n in "ab")
    client, ids, counts = connect(busy), [str(n) for n in range(24)], []
    for id in ids:
        client.create_access_point(replace(HALL, id=id))
    standby.stop("immediate")

    def backends(condition):
        query = (
            f"SELECT count(*) FROM pg_stat_activity WHERE application_name = 'a' AND {condition}"
        )
        return primary.sql(query)[0][0]

    def is_without(condition):
        counts.append(backends("true"))
        return not backends(condition)

    writing = "wait_event = 'SyncRep' AND query NOT LIKE '%probe%'"
    with ThreadPoolExecutor(len(ids)) as pool:
        calls = [pool.submit(client.delete_access_point, id, timeout=1) for id in ids[1:]]
        calls.append(pool.submit(client.schedule, "0", 1, timeout=1))
        eventually(lambda: not connect(busy).is_serving() and not connect(idle).is_serving())
        eventually(lambda: is_without(writing))
    assert all(isinstance(call.exception(), UnavailableError) for call in calls)
    assert max(counts) <= 17
    with pytest.raises(UnavailableError):  # Not even as a repeat of what the primary alone has.
        connect(idle).schedule("0", 1, timeout=0.2)
    standby.start()
    assert client.schedule("0", 1).assignments


def test_a_role_that_may_not_probe_writes_is_warned_and_served(
    start_server, connect, postgres, database, caplog
):
    with psycopg.connect(database) as connection:
        connection.execute(
            f"CREATE ROLE modest LOGIN PASSWORD '{PASSWORD}'; GRANT ALL ON SCHEMA public TO modest;"
            "REVOKE ALL ON FUNCTION pg_logical_emit_message(boolean, text, text) FROM public"
        )
    client = connect(start_server(store=database.replace("//aoisched:", "//modest:")))
    eventually(lambda: "will not notice a lost standby" in caplog.text)
    client.create_access_point(HALL)
    assert client.is_serving()


def test_a_replica_that_finds_a_newer_format_is_not_ready(start_server, connect, database):
    client = connect(start_server(store=database))
    with psycopg.connect(database) as connection:
        connection.execute("UPDATE aoisched_format SET version = version + 1")
    eventually(lambda: not client.is_serving())
    with pytest.raises(UnavailableError, match="newer release"):
        client.create_access_point(HALL, timeout=1)


def test_connections_closed_while_idle_are_no_error(start_server, connect, postgres, database):
    server = start_server(store=database)
    client, name = connect(server), database.rpartition("/")[2]
    client.create_access_point(HALL)
    ours = f"FROM pg_stat_activity WHERE datname = '{name}'"
    for epoch in (1, 2):
        postgres.sql(f"SELECT pg_terminate_backend(pid, 5000) {ours}")
        assert client.schedule("hall", epoch).epoch == epoch
        eventually(lambda: postgres.sql(f"SELECT 1 {ours} AND query LIKE '%read_only%'"))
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


def test_a_standby_behind_a_pooler_is_used_once_it_is_promoted(start_server, connect, cleanup):
    primary = cleanup.enter_context(Cluster())
    standby = cleanup.enter_context(Cluster(primary))
    pooled = cleanup.enter_context(standby.pooler(standby.url()))
    address = pooled.rpartition("@")[2].partition("/")[0]
    # The standby comes first, so that the pooler meets it while it still is one.
    url = primary.url().replace("@", f"@{address},") + "?target_session_attrs=read-write"
    client = connect(start_server(store=url))
    client.create_access_point(HALL)
    decision = client.schedule("hall", 7)
    primary.stop("immediate")
    eventually(lambda: not client.is_serving())
    standby.promote()
    eventually(client.is_serving)
    assert client.schedule("hall", 7) == decision
    assert client.schedule("hall", 8).epoch == 8
