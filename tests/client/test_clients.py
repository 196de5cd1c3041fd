"""One suite for the blocking client and the asyncio one."""

import asyncio
import inspect
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import numpy as np
import pytest

from aoisched.client import (
    AsyncClient,
    Channel,
    Client,
    EpochClosedError,
    InvalidArgumentError,
    Outcome,
    Policy,
    Report,
    SchedulerError,
    Tls,
    UnavailableError,
    User,
)
from aoisched.v1 import scheduler_pb2 as pb
from tests.support.networks import HALL, live
from tests.support.processes import Scrape, aoisched, free_port
from tests.support.proxy import NO_DATABASE, OVERLOADED
from tests.support.relay import Relay


class Waited:
    """An AsyncClient whose calls are waited for."""

    def __init__(self, runner, *arguments, **options):
        async def make():
            return AsyncClient(*arguments, **options)

        self._runner, self._client = runner, runner.run(make())

    def __getattr__(self, name):
        return lambda *a, **k: self._runner.run(getattr(self._client, name)(*a, **k))


@pytest.fixture(params=["blocking", "asyncio"])
def make_client(request, cleanup):
    runner = cleanup.enter_context(asyncio.Runner())

    def make(addresses, **options):
        options = {"timeout": 30} | options
        blocking = request.param == "blocking"
        made = Client(addresses, **options) if blocking else Waited(runner, addresses, **options)
        cleanup.callback(made.close)
        return made

    return make


def test_the_two_clients_have_the_same_methods():
    def public(kind):
        methods = inspect.getmembers(kind, inspect.isfunction)
        return {name: inspect.signature(f) for name, f in methods if name[0] != "_"}

    assert public(Client) == public(AsyncClient)


def test_a_whole_life_gives_the_same_answers_as_through_another_client(
    make_client, start_server, client
):
    own, policy = make_client(start_server().address), Policy("priced", "link")
    assert live(lambda c: c(own), "a", policy, 60) == live(lambda c: c(client), "a", policy, 60)
    assert own.list_access_points() == ["a"]
    assert own.get_access_point("a") == client.get_access_point("a")
    assert own.is_serving()
    own.delete_access_point("a")
    assert own.list_access_points() == []


def test_a_rebooted_access_point_learns_the_epoch_and_its_stream_goes_on(make_client, server):
    client = make_client(server.address)
    client.create_access_point(HALL)
    client.step("hall", 900)
    with pytest.raises(EpochClosedError) as refused:
        client.step("hall", 1)
    assert client.step("hall", refused.value.current_epoch + 1).epoch == 901
    assert Scrape(server).value("aoisched_rpcs_total", method="Step", code="ABORTED") == 1


@pytest.mark.parametrize("method", ["schedule", "step"])
def test_a_silent_server_ends_the_call_at_its_deadline(make_client, method):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = make_client(f"127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(UnavailableError, match=r"no answer from 127.* within 0\.2 s"):
            getattr(client, method)("hall", timeout=0.2)


def test_a_call_waits_for_a_server_that_starts_late(make_client, start_server):
    address = f"127.0.0.1:{free_port()}"
    starter = threading.Timer(0.3, lambda: start_server(listen=address))
    starter.start()
    assert make_client(address).list_access_points() == []
    starter.join()


def test_a_call_whose_answer_is_lost_is_repeated_and_counts_once(make_client, server, client):
    client.create_access_point(HALL)
    with Relay(int(server.address.rpartition(":")[2])) as relay:
        own = make_client(relay.address)
        own.step("hall", 1)
        relay.lose_answer_to(b"valve", size=40)
        assert own.step("hall", 2, Report(1, [Outcome("valve", "11", True)])).epoch == 2
        assert relay.answers_lost == 1
    assert client.get_status("hall").channels[0].attempt_count == 1


def test_a_delete_that_was_done_before_its_answer_was_lost_succeeds(make_client, cleanup):
    codes = iter([grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.NOT_FOUND])
    address = stand_in(cleanup, "DeleteAccessPoint", lambda _, call: call.abort(next(codes), ""))
    make_client(address).delete_access_point("hall")
    assert next(codes, None) is None


def test_a_client_leaves_a_replica_that_has_lost_its_database(make_client, proxy):
    proxy.rule = lambda seen: seen.peer == proxy.seen[0].peer and NO_DATABASE
    assert make_client(proxy.address).list_access_points() == []


def test_a_call_under_way_outlives_its_connection_being_replaced(proxy, client):
    client.create_access_point(HALL)
    is_replaced = threading.Event()

    def rule(seen):
        if seen.method == "Schedule":
            is_replaced.wait(60)
        elif seen.peer == proxy.seen[0].peer:
            return NO_DATABASE
        is_replaced.set()
        return None

    async def main():
        async with AsyncClient(proxy.address, timeout=60) as own:
            return await asyncio.gather(own.schedule("hall", 7), own.list_access_points())

    proxy.rule = rule
    decision, ids = asyncio.run(main())
    assert (decision.epoch, ids) == (7, ["hall"])
    assert [seen.method for seen in proxy.seen].count("Schedule") == 1


def test_a_client_stays_away_from_an_overloaded_server_from_call_to_call(make_client, proxy):
    client = make_client(proxy.address)
    proxy.refusals.append(OVERLOADED)
    assert client.list_access_points() == []
    assert proxy.seen[1].time - proxy.seen[0].time >= 0.05
    proxy.refusals.append(OVERLOADED._replace(retry_after_ms=10_000))
    for timeout in (9, 0.01):
        with pytest.raises(UnavailableError) as refused:
            client.list_access_points(timeout=timeout)
        assert (refused.value.reason, len(proxy.seen)) == ("OVERLOADED", 3)
    assert len({seen.peer for seen in proxy.seen}) == 1


def test_an_overloaded_server_is_passed_over_for_another(make_client, proxy, server):
    proxy.rule = lambda seen: OVERLOADED._replace(retry_after_ms=10_000)
    client = make_client([proxy.address, server.address], timeout=9)
    for number in range(20):
        client.create_access_point(replace(HALL, id=str(number)))
    assert 0 < len(proxy.seen) < 20


def stand_in(cleanup, method, behaviour):
    server = grpc.server(ThreadPoolExecutor(1))
    handlers = {method: grpc.unary_unary_rpc_method_handler(behaviour)}
    name = "aoisched.v1.SchedulerService"
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(name, handlers)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    cleanup.callback(server.stop, 0)
    return f"127.0.0.1:{port}"


def test_the_id_is_sent_as_metadata_for_a_proxy(make_client, cleanup):
    seen = {}

    def schedule(request, call):
        seen.update(call.invocation_metadata())
        return pb.ScheduleResponse().SerializeToString()

    make_client(stand_in(cleanup, "Schedule", schedule)).schedule("aa:bb é")
    assert seen["aoisched-access-point"] == "aa:bb%20%C3%A9"


def test_access_points_spread_over_the_addresses_and_each_stays_on_one(
    make_client, start_server, connect
):
    # Servers that share nothing, so a call to the wrong one would fail.
    servers = [start_server() for _ in range(2)]
    client = make_client([server.address for server in servers])
    for number in range(40):
        client.create_access_point(replace(HALL, id=str(number)))
        assert client.step(str(number), 7).epoch == client.schedule(str(number)).epoch
    assert all(connect(server).list_access_points() for server in servers)


@pytest.mark.parametrize("failure", [signal.SIGKILL, signal.SIGSTOP])
def test_a_client_fails_over_and_stays_there(make_client, spawn_server, database, failure):
    servers = [spawn_server(AOISCHED_STORE=database, wait=False) for _ in range(2)]
    for server in servers:
        server.wait_until_listening()
    client = make_client(",".join(server.address for server in servers), timeout=4)
    client.create_access_point(HALL)
    client.step("hall", 1)
    home, spare = sorted(servers, key=lambda s: -len(Scrape(s).all("aoisched_epochs_total")))
    home.process.send_signal(failure)
    assert client.step("hall", 2, Report(1, [])).epoch == 2
    home.process.send_signal(signal.SIGCONT)
    assert client.step("hall", 3, Report(2, [])).epoch == 3
    assert Scrape(spare).value("aoisched_rpcs_total", method="Step", code="OK") == 2


def test_a_value_that_cannot_be_sent_is_named(make_client, server):
    client = make_client(server.address)
    client.create_access_point(HALL)
    client.report_outcome("hall", 500, [])

    def create(**changes):
        client.create_access_point(replace(HALL, **changes))

    for call, cause in [
        (lambda: client.schedule(11), "access_point_id is 11"),
        (lambda: client.schedule("hall", 2**63), "epoch is 9223"),
        (lambda: client.schedule("hall", unavailable_user_ids="pump"), "unavailable_user_ids is"),
        (lambda: client.report_outcome("hall", 1, [("pump", "11")]), r"outcomes\[0\] is"),
        (lambda: client.report_outcome("hall", 1, [("pump", 11, True)]), r"\].channel_id is 11"),
        (lambda: client.step("hall", 1, Report(1.5, [])), "report.epoch is 1.5"),
        (lambda: client.schedule("hall", timeout=0), "timeout is 0"),
        (lambda: client.schedule("x" * 100_000), "limit of 128"),
        (lambda: User("u", {1: 10.0, 2: 40.0}), "holding_costs is {1"),
        (lambda: create(users=[User("u", [1, "2"])]), r"users\[0\].holding_costs\[1\] is '2'"),
        (lambda: create(channels=[Channel(11)]), r"channels\[0\].id is 11; it must be text"),
        (lambda: create(policy="priced"), "policy is 'priced'"),
        (lambda: client.step("hall", 501, [("pump", "11", True)]), "report is"),
        (lambda: client.report_outcome("hall", 0, []), "counter that starts at 0"),
    ]:
        with pytest.raises(InvalidArgumentError, match=cause):
            call()
    with pytest.raises(EpochClosedError, match="counter that wraps"):
        client.schedule("hall", 1)
    assert client.schedule("hall", np.int64(501), timeout=np.float32(20)).epoch == 501


def test_a_report_keeps_its_own_outcomes():
    outcomes = [Outcome("pump", "11", True, sample_age_epochs=2)]
    reports = [Report(1, outcomes), Report(1, iter(outcomes))]
    [(_, _, delivered)] = kept = outcomes.copy()
    outcomes.clear()
    assert delivered
    assert [list(report.outcomes) for report in reports * 2] == [kept] * 4


def test_bad_credentials_are_named_at_once(make_client, tmp_path):
    with pytest.raises(InvalidArgumentError, match="cannot read"):
        make_client("127.0.0.1:1", tls=Tls(tmp_path / "none.pem"))
    with pytest.raises(InvalidArgumentError, match="one line"):
        make_client("127.0.0.1:1", token="two\nlines")


def test_a_closed_client_says_so(make_client, server):
    client = make_client(server.address)
    client.close()
    with pytest.raises(SchedulerError, match="closed"):
        client.list_access_points()


@pytest.mark.parametrize("scheme", ["", "ipv4:"])
def test_proxy_variables_do_not_capture_loopback(server, scheme):
    proxy = f"http://127.0.0.1:{free_port()}"
    variables = {"http_proxy": proxy, "grpc_proxy": proxy, "no_proxy": "", "no_grpc_proxy": ""}
    done = aoisched("health", "--server", scheme + server.address, **variables)
    assert done.stdout == "serving\n"
