"""More calls than a server can answer. The rules run on a clock that only their work moves."""

import asyncio
import itertools
import math
import threading
from collections import Counter

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from aoisched.client._errors import UnavailableError, translated
from aoisched.service import turns
from aoisched.service.calls import admission
from aoisched.service.errors import OverloadedError
from aoisched.storage.journal import SNAPSHOT_EVERY
from aoisched.storage.memory import MemoryStore
from aoisched.v1 import scheduler_pb2 as pb
from aoisched.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.support.networks import HALL
from tests.support.processes import Scrape, eventually

WORK, TAKING = 0.002, 0.0001


class Model:
    """A server whose calls take what they are told to. As gRPC does, it takes one at a time."""

    def __init__(self, monkeypatch):
        self.now = 1.0
        monkeypatch.setattr(admission, "perf_counter", lambda: self.now)
        self.admission = admission.Admission(lambda: True)
        self.made, self.in_time, self.late, self.shed = Counter(), Counter(), Counter(), Counter()
        self.waits_for_refusal, self.waits_for_answer, self.order = [], [], []

    async def call(self, sent, key, work, patience):
        self.made[key] += 1
        try:
            left = None if patience == math.inf else sent + patience - self.now
            ticket = self.admission.enter(key, self.admission.arrive(left), 0)
            try:
                if ticket.turn:
                    await ticket.turn
                self.now += work
            finally:
                self.admission.leave(ticket)
        except OverloadedError:
            self.shed[key] += 1
            self.waits_for_refusal.append(self.now - sent)
        else:
            self.order.append((key, sent))
            self.waits_for_answer.append(self.now - sent)
            (self.in_time if self.now <= sent + patience else self.late)[key] += 1

    def offer(self, keys, rate, seconds, patience=0.5, work=lambda key: WORK):
        async def run():
            started, calls = self.now, []
            for number, key in enumerate(itertools.islice(keys, round(rate * seconds))):
                sent = started + number / rate
                while self.now < sent:
                    self.now += TAKING / 5
                    await asyncio.sleep(0)
                self.now += TAKING
                calls.append(asyncio.create_task(self.call(sent, key, work(key), patience)))
                await asyncio.sleep(0)
            await asyncio.gather(*calls)
            while len(asyncio.all_tasks()) > 1:
                await asyncio.sleep(0)
            return self.now - started

        return asyncio.run(run())


@pytest.fixture
def model(monkeypatch):
    made = Model(monkeypatch)
    yield made
    assert (made.admission.waiting, made.admission._queue.flows) == (0, {})
    assert sum(made.admission.shed.values()) == made.shed.total()


def test_a_server_that_keeps_up_sheds_nothing_however_short_the_deadlines(model):
    model.offer(itertools.cycle(range(50)), 0.9 / (WORK + TAKING), 1, patience=0.02)
    assert model.in_time == model.made


@pytest.mark.parametrize(("factor", "share"), [(2, 0.8), (5, 0.6)])
@pytest.mark.parametrize("access_points", [1, 30, 10_000])
def test_past_capacity_it_answers_in_time_what_it_can(model, factor, share, access_points):
    capacity = 1 / (WORK + TAKING)
    seconds = model.offer(itertools.cycle(range(access_points)), factor * capacity, 2)
    assert model.in_time.total() >= share * capacity * seconds
    assert not model.late


def test_what_cannot_be_answered_is_refused_long_before_its_deadline(model):
    model.offer(itertools.count(), 2 / WORK, 3, patience=1)
    waits = sorted(model.waits_for_refusal)
    assert len(waits) > 500
    assert waits[len(waits) * 9 // 10] < 0.1


def test_a_standing_queue_keeps_clear_of_the_deadlines(model):
    model.offer(itertools.count(), 1.3 / WORK, 8, patience=2)
    assert model.shed
    assert max(model.waits_for_answer) < 2 - 0.2


def test_caution_outlasts_a_backlog_that_only_seems_to_be_over(model):
    model.offer(itertools.count(), 3 / WORK, 0.3, patience=0.1)
    before = model.shed.total()
    model.offer(itertools.count(), 1 / WORK, WORK, patience=WORK / 2)
    assert (model.shed.total(), model.late.total()) == (before + 1, 0)


@pytest.mark.parametrize("factor", [2, 6])
def test_a_greedy_access_point_gets_only_what_the_others_leave(model, factor):
    each = 2 * factor - 1  # The others ask for half of the capacity.
    keys = itertools.cycle(key for other in range(20) for key in ["greedy"] * each + [other])
    model.offer(keys, factor / WORK, 4)
    assert set(model.shed) == {"greedy"}
    assert model.in_time["greedy"] > 0.1 * 4 / WORK
    sent = [at for key, at in model.order if key == "greedy"]
    assert sent == sorted(sent)


def test_one_hopeless_call_does_not_shut_out_short_deadlines_for_good(model):
    def is_answered_after(seconds):
        model.now, before = model.now + seconds, model.in_time.total()
        model.offer(itertools.count(), 1 / WORK, WORK, patience=0.01)
        return model.in_time.total() > before

    assert is_answered_after(0)
    model.offer(itertools.count(), 3 / WORK, 0.3, patience=0.1)
    assert [is_answered_after(seconds) for seconds in (0.1, 1.0)] == [False, True]


def test_it_is_time_that_is_shared_and_not_the_number_of_calls(model):
    works = {"light": WORK, "heavy": 5 * WORK}
    model.offer(itertools.cycle(works), 2 / WORK, 3, work=works.get)
    assert model.in_time["light"] == pytest.approx(5 * model.in_time["heavy"], rel=0.2)


def test_without_deadlines_the_queue_is_bounded_and_one_flow_cannot_fill_it(model, monkeypatch):
    monkeypatch.setattr(admission, "_MOST_BYTES", 100 * admission._CALL_BYTES)
    keys = itertools.cycle(["greedy"] * 9 + ["modest"])
    seconds = model.offer(keys, 2 / WORK, 1, patience=math.inf)
    assert model.admission.shed["queue"] == model.shed["greedy"] > 0
    assert seconds < 1 + 100 * WORK


def test_a_shed_call_is_temporary_counted_and_not_applied(
    start_server, connect, open_channel, monkeypatch
):
    begun, resume, append = threading.Event(), threading.Event(), MemoryStore.append
    monkeypatch.setattr(MemoryStore, "waits", True)
    monkeypatch.setattr(
        MemoryStore, "append", lambda *entry: (begun.set(), resume.wait(), append(*entry))
    )
    monkeypatch.setattr("aoisched.service.fleet.registry._PEEK_SECONDS", 0.01)
    monkeypatch.setattr(admission, "_MOST_BYTES", 8 * admission._CALL_BYTES)
    server = start_server()
    client, stub = connect(server), SchedulerServiceStub(open_channel(server.address))
    client.create_access_point(HALL)

    def schedule(epoch, waiting):
        call = stub.Schedule.future(pb.ScheduleRequest(access_point_id="hall", epoch=epoch))
        eventually(lambda: Scrape(server).value("aoisched_waiting_calls") == waiting)
        return call

    try:
        first = schedule(1, 0)
        eventually(begun.is_set)
        second, abandoned, third = schedule(2, 1), schedule(50, 2), schedule(3, 3)
        refusal = schedule(60, 3).exception()
        abandoned.cancel()
        eventually(lambda: Scrape(server).value("aoisched_waiting_calls") == 2)
        assert client.list_access_points() == ["hall"]
    finally:
        resume.set()
    assert [call.result().epoch for call in (first, second, third)] == [1, 2, 3]
    assert client.get_status("hall").epoch == 3
    assert (type(error := translated(refusal)), error.reason) == (UnavailableError, "OVERLOADED")
    assert 50 <= int(dict(refusal.trailing_metadata())["aoisched-retry-after-ms"]) <= 5_000
    shed = {s.labels["cause"]: s.value for s in Scrape(server).all("aoisched_shed_calls_total")}
    assert shed == {"queue": 1, "deadline": 1}


def test_grpcs_own_queue_is_bounded_and_health_checks_pass_it(start_server, open_channel):
    server, resume = start_server(max_pending_calls=10), threading.Event()
    channel = open_channel(server.address)
    listing, request = SchedulerServiceStub(channel).ListAccessPoints, pb.ListAccessPointsRequest()
    listing(request)
    server.loop.call_soon_threadsafe(resume.wait)
    try:
        calls = [listing.future(request) for _ in range(50)]
        eventually(lambda: sum(call.done() for call in calls) >= 30)
        check = health_pb2_grpc.HealthStub(channel).Check.future(health_pb2.HealthCheckRequest())
        listing.future(request).exception()  # So the check has arrived, at a queue that is full.
    finally:
        resume.set()
    assert check.result().status == health_pb2.HealthCheckResponse.SERVING
    assert {call.code() for call in calls} == {grpc.StatusCode.OK, grpc.StatusCode.CANCELLED}


@pytest.mark.parametrize("turn_seconds", [0.00003, 0.003])
def test_a_long_job_gets_half_of_a_busy_loop_however_short_its_turns(monkeypatch, turn_seconds):
    spent = Counter()
    monkeypatch.setattr(turns, "perf_counter", spent.total)

    async def job():
        async for _ in turns.in_slices(range(1_000)):
            spent["job"] += 0.0003

    async def run():
        running = asyncio.create_task(job())
        while not running.done():
            spent["calls"] += turn_seconds
            await asyncio.sleep(0)

    asyncio.run(run())
    assert spent["job"] == pytest.approx(spent["calls"], rel=0.1)


def test_a_burst_is_answered_in_full(start_server, connect, open_channel, monkeypatch):
    monkeypatch.setattr("aoisched.service.listener._MOST_PENDING_SECONDS", 600)
    server, resume = start_server(), threading.Event()
    connect(server).create_access_point(HALL)
    schedule = SchedulerServiceStub(open_channel(server.address)).Schedule
    request = pb.ScheduleRequest(access_point_id="hall", epoch=1)
    schedule(request)
    server.loop.call_soon_threadsafe(resume.wait)
    try:
        calls = [schedule.future(request) for _ in range(1_200)]
    finally:
        resume.set()
    assert {call.code() for call in calls} == {grpc.StatusCode.OK}


def test_no_answer_waits_for_a_snapshot(start_server, connect, monkeypatch):
    resume, compacted, compact = threading.Event(), [], MemoryStore.compact
    monkeypatch.setattr(
        MemoryStore, "compact", lambda *what: compacted.append((resume.wait(), compact(*what)))
    )
    client = connect(start_server())
    client.create_access_point(HALL)
    try:
        for epoch in range(1, SNAPSHOT_EVERY + 1):
            client.step("hall", epoch)
        client.update_access_point("hall", max_transmissions=1)
    finally:
        resume.set()
    eventually(lambda: len(compacted) == 2)


def test_a_call_with_no_request_is_refused(server, open_channel):
    call = open_channel(server.address).stream_unary("/aoisched.v1.SchedulerService/Plan")
    with pytest.raises(grpc.RpcError, match="carried no request"):
        call(iter([]), timeout=60)
