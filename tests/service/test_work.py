"""Work is estimated before it is done. The estimate sets the limit, the lane and the snapshots."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from aoisched.client import (
    AccessPoint,
    Channel,
    InvalidArgumentError,
    Policy,
    Report,
    UnavailableError,
    User,
)
from aoisched.client._errors import translated
from aoisched.core import access_point as core
from aoisched.core import messages, work
from aoisched.core.errors import LimitError
from aoisched.core.limits import MAX_EPOCH
from aoisched.core.messages import Question
from aoisched.service import listener, threads
from aoisched.service.fleet.cache import Cache
from aoisched.storage import codec, journal
from aoisched.storage.journal import Journaled
from aoisched.storage.memory import MemoryStore
from aoisched.v1 import scheduler_pb2 as pb
from aoisched.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.support.networks import HALL, core_access_point, record
from tests.support.processes import Scrape, eventually


def network(id, users, channels, ages, rate=None, policy=None):
    return AccessPoint(
        id,
        [User(f"u{n}", range(ages)) for n in range(users)],
        [Channel(f"c{m}", 0, rate) for m in range(channels)],
        policy or Policy(),
    )


def planned(server, id):
    return Scrape(server).value("aoisched_planned_epochs", access_point=id)


def test_a_plan_that_would_take_too_long_is_refused_and_a_shorter_one_is_not(server, client):
    client.create_access_point(network("big", 256, 256, 3_900, rate=0.001))
    with pytest.raises(InvalidArgumentError, match=r"estimated work of \d+\.\d s .* fewer") as info:
        client.plan("big", 1, 256)
    assert (info.value.reason, planned(server, "big")) == ("LIMIT_EXCEEDED", 0)
    assert len(client.plan("big", 1, 2)) == 2


@pytest.mark.parametrize("policy", ["idx-v-r", "idx-v", "idx-c-r", "m-S", "priced"])
def test_the_same_plan_on_good_links_is_allowed_even_with_one_dead_channel(policy):
    channels = [(0, 0.0), *[(0, 0.8)] * 255]
    access_point = core_access_point([range(3_900)] * 256, channels, policy)
    assert work.checked_seconds(access_point, [], Question(1, plan_length=256)) > 0.1


def test_reports_count_by_the_policy_and_a_repeat_of_them_counts_for_little():
    tables, channels = [range(150)] * 10, [(0,), (0,)]
    outcomes = [("u0", "c0", True), ("u1", "c1", True)]
    reports = [messages.Report(epoch, outcomes) for epoch in range(1, 1_025)]
    assert work.checked_seconds(core_access_point(tables, channels), reports, None) < 0.1
    learner = core_access_point(tables, channels, "idx-v-r-q")
    with pytest.raises(LimitError, match="fewer reports"):
        work.checked_seconds(learner, reports, None)

    call = reports[:2], Question(3, plan_length=20)
    before = work.call_seconds(learner, *call)
    learner.handle(*call)
    assert work.call_seconds(learner, *call) < before / 100


@pytest.mark.parametrize("count", [-(2**31), 2**31 - 1])
def test_a_plans_length_is_checked_before_any_memory_is_claimed(server, client, monkeypatch, count):
    client.create_access_point(HALL)
    claims, claim = [], Cache.claim
    monkeypatch.setattr(Cache, "claim", lambda *a, **k: (claims.append(a[2]), claim(*a, **k)))
    with pytest.raises(InvalidArgumentError, match="epoch_count"):
        client.plan("hall", 1, count)
    assert set(claims) <= {Scrape(server).value("aoisched_claimed_memory_bytes")}


def test_the_last_epoch_can_be_reported_and_then_none_is_left(client):
    client.create_access_point(HALL)
    assert client.plan("hall", 0, 0, [Report(MAX_EPOCH, [])]) == []
    with pytest.raises(InvalidArgumentError, match="no epoch is left"):
        client.plan("hall", 0, 1)


class Stall:
    """Holds each call of an access point named big, once it has begun, until `resume` is set."""

    def __init__(self, monkeypatch):
        self.begun, self.resume, handle = [], threading.Event(), core.AccessPoint.handle

        def stalled(access_point, *call):
            if access_point.config.id.startswith("big"):
                self.begun.append(access_point.config.id)
                assert self.resume.wait(60)
            return handle(access_point, *call)

        monkeypatch.setattr(core.AccessPoint, "handle", stalled)
        monkeypatch.setattr("aoisched.service.fleet.registry._PEEK_SECONDS", 0.01)
        monkeypatch.setattr(threads, "_LANE_THREADS", 1)


@pytest.fixture
def stall(monkeypatch):
    made = Stall(monkeypatch)
    yield made
    made.resume.set()


def test_small_calls_do_not_wait_behind_large_ones(stall, start_server, connect):
    server = start_server()
    client, ids = connect(server), [f"big-{number}" for number in range(5)]
    for id in ids:
        client.create_access_point(network(id, 512, 64, 5))
    # With these reports each is a large request too, and each is sent twice.
    outcomes = [(f"u{m}", f"c{m}", True) for m in range(64)]
    reports = [Report(epoch, outcomes) for epoch in range(1, 200)]
    with ThreadPoolExecutor(10) as pool:
        try:
            plans = [pool.submit(client.plan, id, 200, 64, reports) for id in ids * 2]
            eventually(lambda: Scrape(server).value("aoisched_waiting_calls") == 5)
            client.create_access_point(HALL)
            client.create_access_point(network("usual", 100, 16, 300, policy=Policy("priced")))
            assert client.step("hall", 1).assignments
            assert len(client.plan("usual", 1, 100)) == 100
            assert len(client.update_access_point("hall", remove_user_ids=["fan"]).users) == 2
            assert len(client.get_status("usual").users) == 100
            assert not any(plan.done() for plan in plans)
        finally:
            stall.resume.set()
        assert [plan.result() for plan in plans[:5]] == [plan.result() for plan in plans[5:]]


def test_work_that_waits_in_a_lane_is_dropped_if_it_would_be_late_or_is_given_up(
    stall, start_server, connect, open_channel, monkeypatch
):
    server = start_server()
    client, stub = connect(server), SchedulerServiceStub(open_channel(server.address))
    for id in ("first", "big", "late", "abandoned"):
        client.create_access_point(network(id, 512, 64, 5))
    lanes, run = [], threads._Lane.run
    monkeypatch.setattr(threads._Lane, "run", lambda *a, **k: (lanes.append(a[0]), run(*a, **k))[1])

    def plan(id, timeout=None):
        return stub.Plan.future(pb.PlanRequest(access_point_id=id, epoch_count=64), timeout)

    plan("first").result()
    lane, running = lanes[0], plan("big")
    eventually(lambda: stall.begun)
    lane._slowness.note(1_000)
    refusal = translated(plan("late", timeout=50).exception())
    assert (type(refusal), refusal.reason) == (UnavailableError, "OVERLOADED")
    abandoned = plan("abandoned")
    eventually(lambda: lane._job_count == 2)
    abandoned.cancel()
    eventually(lambda: Scrape(server).value("aoisched_shed_calls_total", cause="deadline") == 2)
    stall.resume.set()
    assert len(running.result().decisions) == 64
    monkeypatch.setattr("aoisched.service.fleet.registry._PEEK_SECONDS", 60)
    assert [planned(server, id) for id in ("big", "late", "abandoned")] == [64, 0, 0]


def journal_of(store):
    return [codec.decode_fact(entry) for entry in store.load("test").entries]


@pytest.mark.parametrize("restarts", [False, True])
def test_plans_without_reports_leave_at_most_512_epochs_to_replay(restarts):
    store, longest = MemoryStore(), 0
    journaled = Journaled.create(store, core_access_point([[1, 2, 4]] * 3, [(0,)]))
    for first in range(1, 2_000, 100):
        record(
            journaled, journaled.access_point.handle([], Question(first, plan_length=100)).progress
        )
        longest = max(longest, sum(len(fact.decisions) for fact in journal_of(store)))
        journaled = Journaled.load(store, "test") if restarts else journaled
    assert longest == 500


def test_slow_calls_bring_the_snapshot_forward(start_server, connect, monkeypatch):
    compacted, compact = [], MemoryStore.compact
    monkeypatch.setattr(MemoryStore, "compact", lambda *a: (compacted.append(a[1]), compact(*a)))
    monkeypatch.setattr(journal.secrets, "randbits", lambda bits: 0)
    monkeypatch.setattr(work, "call_seconds", lambda *call: 0.25)
    client = connect(start_server())
    client.create_access_point(HALL)
    for epoch in range(1, 21):
        client.schedule("hall", epoch)
    eventually(lambda: sorted(position.sequence for position in compacted) == [8, 16])


def test_a_creation_whose_echo_is_too_large_for_a_plain_client_has_succeeded(server, client):
    message = pb.AccessPoint(id="big")
    for n in range(150):
        message.users.add(id=str(n), holding_costs=range(4_000))
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        create = SchedulerServiceStub(channel).CreateAccessPoint
        with pytest.raises(grpc.RpcError, match="larger than max"):
            create(pb.CreateAccessPointRequest(access_point=message))
    assert len(client.get_status("big").users) == 150


@pytest.mark.parametrize(("version", "is_warned"), [("1.62.0", True), ("1.86.0", False)])
def test_a_grpc_that_ignores_max_pending_calls_is_named(
    start_server, monkeypatch, caplog, version, is_warned
):
    monkeypatch.setattr(listener.grpc, "__version__", version)
    with caplog.at_level(logging.WARNING):
        start_server(max_pending_calls=10)
    assert (f"no effect with grpcio {version}" in caplog.text) == is_warned
