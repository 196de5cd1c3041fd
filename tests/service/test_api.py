import math
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import pytest
from google.rpc import error_details_pb2
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from grpc_status import rpc_status

from aoisched.client import (
    AccessPoint,
    AlreadyExistsError,
    Channel,
    InvalidArgumentError,
    NotFoundError,
    Outcome,
    Policy,
    User,
)
from aoisched.v1 import scheduler_pb2 as pb
from tests.support.known_values import LONG_RUN_COSTS
from tests.support.networks import HALL


def test_a_decision_gives_the_index_of_each_pair(client):
    client.create_access_point(
        AccessPoint("a", [User("u", [1, 2, 3, 4, 5])], [Channel("c", 1, 0.5)])
    )
    answers = [client.schedule("a", epoch).assignments for epoch in (1, 2, 3)]
    assert answers == [[], [("u", "c", 1.25)], [("u", "c", 2.75)]]


def test_an_identical_create_resets_nothing_and_a_different_one_is_refused(client):
    client.create_access_point(HALL)
    client.report_outcome("hall", 7, [])
    client.create_access_point(replace(HALL, policy=Policy("idx-v-r", "channel")))
    for other in (replace(HALL, users=HALL.users[::-1]), replace(HALL, policy=Policy("m-S"))):
        with pytest.raises(AlreadyExistsError, match="another configuration"):
            client.create_access_point(other)
    assert client.get_status("hall").epoch == 8
    assert client.get_access_point("hall") == HALL


def test_a_deleted_access_point_is_gone_and_starts_anew(client):
    client.create_access_point(HALL)
    client.schedule("hall", 50)
    client.delete_access_point("hall")
    for call in (client.schedule, client.step, client.get_status, client.delete_access_point):
        with pytest.raises(NotFoundError, match="'hall'"):
            call("hall")
    client.create_access_point(HALL)
    assert client.schedule("hall").epoch == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"users": [User("", [1])]}, r"users\[0\].id is empty"),
        ({"users": [User("a", [1]), User("a", [1])]}, "'a' is listed twice"),
        ({"users": [User("a", [])]}, "user 'a': holding_costs is empty"),
        ({"users": [User("a", [9]), User("b", [1, 3, 2])]}, r"'b': holding_costs\[2\] is 2.0"),
        ({"users": [User("a", [-1, 3])]}, r"'a': holding_costs\[0\] is -1.0"),
        ({"users": [User("a", [1, math.nan])]}, r"holding_costs\[1\] is nan"),
        ({"users": [User("a", [1, math.inf])]}, r"holding_costs\[1\] is inf"),
        ({"channels": [Channel("c", -1)]}, "channel 'c': transmission_cost is -1.0"),
        ({"channels": [Channel("c", math.nan)]}, "transmission_cost is nan"),
        ({"channels": [Channel("c", 0, 1.5)]}, "channel 'c': known_success_rate is 1.5"),
        ({"channels": [Channel("é" * 65)]}, "130 bytes, past the limit of 128"),
        ({"policy": Policy("best")}, "policy.name 'best'"),
    ],
)
def test_a_bad_value_is_named_and_changes_nothing(client, change, cause):
    with pytest.raises(InvalidArgumentError, match=cause):
        client.create_access_point(replace(HALL, **change))
    assert client.list_access_points() == []
    client.create_access_point(HALL)
    with pytest.raises(InvalidArgumentError, match=cause):
        client.update_access_point("hall", remove_user_ids=["pump"], **change)
    assert client.get_access_point("hall") == HALL


def test_a_user_cannot_join_and_leave_at_once(client):
    client.create_access_point(HALL)
    with pytest.raises(InvalidArgumentError, match="both in users and in remove_user_ids"):
        client.update_access_point("hall", users=[User("x", [1])], remove_user_ids=["x"])


def test_a_delayed_duplicate_of_an_update_does_not_undo_a_later_one(client, stub):
    client.create_access_point(HALL)
    join = pb.UpdateAccessPointRequest(
        access_point_id="hall", users=[pb.User(id="x", holding_costs=[1])], request_id="1"
    )
    stub.UpdateAccessPoint(join)
    client.update_access_point("hall", remove_user_ids=["x"])
    stub.UpdateAccessPoint(join)
    assert client.get_access_point("hall") == HALL


def test_errors_carry_error_info(client, stub):
    client.create_access_point(HALL)
    client.schedule("hall", 9)
    with pytest.raises(grpc.RpcError) as refused:
        stub.Schedule(pb.ScheduleRequest(access_point_id="hall", epoch=2))
    info = error_details_pb2.ErrorInfo()
    assert rpc_status.from_call(refused.value).details[0].Unpack(info)
    assert refused.value.code() == grpc.StatusCode.ABORTED
    assert (info.domain, info.reason) == ("aoisched", "EPOCH_CLOSED")
    assert dict(info.metadata) == {"current_epoch": "9"}


def test_listing_is_paged_and_survives_a_delete_between_pages(client, stub):
    for id in "edcba":
        client.create_access_point(AccessPoint(id))
    first = stub.ListAccessPoints(pb.ListAccessPointsRequest(page_size=2))
    client.delete_access_point("b")
    rest = stub.ListAccessPoints(
        pb.ListAccessPointsRequest(page_size=3, page_token=first.next_page_token)
    )
    assert [*first.access_point_ids, *rest.access_point_ids] == list("abcde")
    assert not rest.next_page_token
    for wrong in ({"page_token": "b"}, {"page_token": "é"}, {"page_size": -1}):
        with pytest.raises(grpc.RpcError, match="INVALID_ARGUMENT"):
            stub.ListAccessPoints(pb.ListAccessPointsRequest(**wrong))


def test_link_estimates_are_read_page_by_page(client):
    users = [User(f"user {n}", [1, 2]) for n in range(2_100)]
    channels = [Channel("a"), Channel("b", 0, 0.25)]
    client.create_access_point(AccessPoint("x", users, channels, Policy("priced", "link")))
    for epoch in range(1, 9):
        client.report_outcome(
            "x", epoch, [Outcome(f"user {2_000 + epoch % 2}", "a", epoch % 2 == 0)]
        )
    rates = client.get_link_estimates("x")
    assert list(rates) == [user.id for user in users]
    assert rates["user 2001"]["a"] < rates["user 0"]["a"] < rates["user 2000"]["a"]
    assert {own["b"] for own in rates.values()} == {0.25}


def test_the_lower_bound_is_for_the_current_estimates(client):
    tables, rates, costs, expected = LONG_RUN_COSTS[2]
    users = [User(str(n), table) for n, table in enumerate(tables)]
    channels = [Channel(str(m), *pair) for m, pair in enumerate(zip(costs, rates, strict=True))]
    client.create_access_point(AccessPoint("x", users, channels))
    cost = client.report_outcome("x", 1, []).holding_cost
    found = client.get_lower_bound("x")
    assert found.lower_bound == pytest.approx(expected["lower_bound"], abs=1e-5)
    assert (found.recent_cost, found.converged) == (pytest.approx(cost), True)


def test_the_lower_bound_says_when_its_cap_was_reached(start_server, connect):
    client = connect(start_server(bound_seconds=1e-9))
    client.create_access_point(HALL)
    found = client.get_lower_bound("hall")
    assert (found.lower_bound, found.converged) == (4, False)


def test_racing_duplicates_get_one_answer_and_count_once(start_server, connect, tmp_path):
    client = connect(start_server(store=str(tmp_path / "store.db")))
    together = threading.Barrier(6)

    def run(_):
        client.create_access_point(HALL)
        answers = []
        for epoch in range(1, 40):
            together.wait()
            answers.append(client.schedule("hall", epoch))
            client.report_outcome("hall", epoch, [Outcome("pump", "11", epoch % 2 == 0)])
        return answers

    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(run, range(6)))
    assert all(own == answers[0] for own in answers)
    assert client.get_status("hall").channels[0].attempt_count == 39


def test_health_and_reflection_are_served(start_server, open_channel):
    server = start_server(health_listen="127.0.0.1:0")
    for address in (server.address, server.health_address):
        health = health_pb2_grpc.HealthStub(open_channel(address))
        for name in ("", "aoisched.v1.SchedulerService", "liveness"):
            reply = health.Check(health_pb2.HealthCheckRequest(service=name))
            assert reply.status == health_pb2.HealthCheckResponse.SERVING
    described = ProtoReflectionDescriptorDatabase(open_channel(server.address))
    assert "aoisched.v1.SchedulerService" in described.get_services()
    assert described.FindFileContainingSymbol("aoisched.v1.StepRequest").package == "aoisched.v1"
