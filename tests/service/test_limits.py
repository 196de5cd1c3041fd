"""Requests at and past every limit."""

import queue
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from aoisched.client import AccessPoint, Channel, Policy, ResourceExhaustedError, User
from aoisched.v1 import scheduler_pb2 as pb
from aoisched.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.support.networks import HALL
from tests.support.processes import Scrape, eventually, need

INVALID, EXHAUSTED = grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.RESOURCE_EXHAUSTED
MIB = 1 << 20


def create(users=1, channels=1, entries=1, id="big", **policy):
    message = pb.AccessPoint(id=id, policy=pb.Policy(**policy))
    for n in range(users):
        message.users.add(id=f"{n:0128}", holding_costs=range(entries))
    for m in range(channels):
        message.channels.add(id=f"{m:0128}")
    return "CreateAccessPoint", pb.CreateAccessPointRequest(
        access_point=message
    ).SerializeToString()


def nested(tag, body):
    size, length = len(body), b""
    while size >= 0x80:
        length, size = length + bytes([size & 0x7F | 0x80]), size >> 7
    return bytes([tag]) + length + bytes([size]) + body


def requests_past_limits():
    hall = nested(0x0A, b"hall")
    yield *create(users=8_193), INVALID, "8,192"
    yield *create(channels=257), INVALID, "256"
    yield *create(entries=4_097), INVALID, "4,096"
    yield *create(users=245, entries=4_096), INVALID, "1,000,000"
    yield *create(id="x" * 129), INVALID, "128"
    yield *create(id="😀" * 3 * MIB), INVALID, "128"
    yield *create(name="\0" * 10 * MIB), INVALID, "policy.name"
    yield *create(8_192, 256, estimator="link"), INVALID, "524,288"
    yield *create(100, 16, 4_096, name="idx-v-r-q"), INVALID, "500,000"
    yield "Schedule", bytes(16 * MIB + 1), EXHAUSTED, str(16 * MIB)
    # Millions of empty elements, two bytes each.
    yield "CreateAccessPoint", nested(0x0A, b"\x12\0" * 8_000_000), INVALID, "8,192"
    yield "UpdateAccessPoint", hall + b"\x1a\0" * 8_000_000, INVALID, "256"
    yield "ReportOutcome", hall + b"\x1a\0" * 8_000_000, INVALID, "256"
    yield "ReportOutcome", hall + b"\x1a\0" * 257, INVALID, "256"
    yield "Schedule", hall + b"\x1a\0" * 8_000_000, INVALID, "8,192"
    yield "Plan", hall + b"\x22\0" * 8_000_000, INVALID, "1,024"
    yield "Plan", hall + nested(0x22, b"\x12\0" * 256) * 1_024, INVALID, "66,560"
    yield "Plan", hall + b"\x3a\0" * 257, INVALID, "256"
    yield "Schedule", hall + b"\x78\0" * 8_000_000, INVALID, "limit"
    yield "Schedule", b"\xff" * 50, INVALID, "not a valid ScheduleRequest"
    yield "Schedule", b"\xff" * MIB, INVALID, "not a valid ScheduleRequest"
    yield "Schedule", nested(0x0A, b"\xff\xfe"), INVALID, "not a valid ScheduleRequest"


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_capped_server_answers_all_of_them_and_keeps_serving(spawn_server, connect, open_channel):
    cap = [need("prlimit"), f"--data={1_536 * MIB}"]
    server = spawn_server("--max-memory-mib", 256, before_exec=cap)
    channel, client, done = open_channel(server.address), connect(server), threading.Event()
    client.create_access_point(HALL)

    def call(method, data):
        return channel.unary_unary(f"/aoisched.v1.SchedulerService/{method}")(data, timeout=60)

    def bystander():
        epoch = 0
        while not done.wait(0.01):
            epoch += 1
            assert client.step("hall", epoch).epoch == epoch
        return epoch

    with ThreadPoolExecutor(1) as pool:
        served = pool.submit(bystander)
        try:
            for method, data, code, limit in requests_past_limits():
                with pytest.raises(grpc.RpcError) as refused:
                    call(method, data)
                assert (refused.value.code(), limit in refused.value.details()) == (code, True)
            for at_limit in (
                create(8_192, 256, 122),
                create(8_192, 256, 122, name="priced"),
                create(244, 256, 4_096, name="idx-c"),
                create(2_048, 256, 488, name="priced", estimator="link"),
                create(100, 50, 10, name="idx-v-r-q"),
            ):
                call(*at_limit)
                decision = client.schedule("big", 1)
                client.report_outcome("big", 1, [(u, c, True) for u, c, _ in decision.assignments])
                assert client.schedule("big", 10**12).assignments
                client.delete_access_point("big")
        finally:
            done.set()
        assert served.result() > 10
    assert "Traceback" not in server.log


def test_one_long_table_does_not_pad_thousands_of_short_ones(start_server, connect):
    client = connect(start_server(max_memory_mib=16))  # Padded, they would take 256 MiB.
    users = [User("long", range(4_096)), *(User(str(n), [0, 9]) for n in range(8_191))]
    client.create_access_point(AccessPoint("x", users, [Channel("c", 0, 1.0)]))
    assert client.schedule("x").assignments == [("0", "c", 9)]


def test_memory_is_claimed_by_creates_and_updates_and_freed_by_deletes(start_server, connect):
    client = connect(start_server(max_memory_mib=6))
    users = [User(str(n), range(1_000)) for n in range(100)]
    client.create_access_point(AccessPoint("first", users))
    client.create_access_point(HALL)
    with pytest.raises(ResourceExhaustedError, match="memory limit of 6 MiB"):
        client.create_access_point(AccessPoint("second", users))
    with pytest.raises(ResourceExhaustedError, match="memory limit of 6 MiB"):
        client.update_access_point("hall", users=users, policy=Policy("priced"))
    assert client.get_access_point("hall") == HALL
    client.delete_access_point("first")
    assert len(client.update_access_point("hall", users=users).users) == 103


def test_the_number_of_access_points_is_limited_even_in_a_race(start_server, connect):
    client = connect(start_server(max_access_points=3))
    with ThreadPoolExecutor(8) as pool:
        calls = [pool.submit(client.create_access_point, AccessPoint(str(n))) for n in range(8)]
    refusals = [str(call.exception()) for call in calls if call.exception()]
    assert refusals == ["the limit of 3 access points is reached (--max-access-points)"] * 5
    client.create_access_point(AccessPoint(client.list_access_points()[0]))


def test_idle_streams_starve_nobody_and_one_too_many_is_refused(
    start_server, connect, open_channel
):
    server = start_server(max_streams=200)
    client, stub = connect(server), SchedulerServiceStub(open_channel(server.address))
    silence = queue.SimpleQueue()
    streams = [stub.Step(iter(silence.get, None)) for _ in range(200)]
    eventually(lambda: Scrape(server).value("aoisched_open_streams") == 200)
    client.create_access_point(HALL)
    assert client.schedule("hall").epoch == 1
    with pytest.raises(ResourceExhaustedError, match="200 open streams"):
        client.step("hall")
    for stream in streams:
        stream.cancel()
        silence.put(None)
    eventually(lambda: Scrape(server).value("aoisched_open_streams") == 0)
    assert client.step("hall").epoch == 1


def test_calls_for_unknown_ids_leave_nothing_behind(server, stub):
    for number in range(20):
        with pytest.raises(grpc.RpcError, match="NOT_FOUND"):
            stub.Schedule(pb.ScheduleRequest(access_point_id=str(number)))
    assert Scrape(server).value("aoisched_loaded_access_points") == 0


@pytest.mark.skipif(sys.platform != "linux", reason="prlimit is Linux's")
@pytest.mark.parametrize(("limits", "fits"), [("200:4096", True), ("200:200", False)])
def test_more_connections_than_open_files_leave_the_server_watchable(
    spawn_server, connect, cleanup, limits, fits
):
    cap = [need("prlimit"), f"--nofile={limits}"]
    server = spawn_server("--max-access-points", 500, before_exec=cap)
    early, port = connect(server), int(server.address.rpartition(":")[2])
    early.create_access_point(HALL)
    for _ in range(300):
        cleanup.enter_context(socket.create_connection(("127.0.0.1", port)))
    if fits:
        assert connect(server).is_serving()
    else:
        eventually(lambda: "open files are running out" in server.log)
    assert ("leaves room for 72 connections" not in server.log) == fits
    assert early.schedule("hall").assignments
    assert Scrape(server).value("aoisched_users") == 3
