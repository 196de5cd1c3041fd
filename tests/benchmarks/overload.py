"""More calls than a server can answer, and a fleet that comes back all at once."""

import asyncio
import itertools
import logging
import random
import threading
import time
from collections import Counter
from contextlib import AsyncExitStack
from functools import partial

import grpc
import numpy as np
import psutil

from aoisched.client import AccessPoint, AsyncClient, AsyncDriver, Channel, Outcome, Policy, User
from aoisched.v1 import scheduler_pb2 as pb
from tests.benchmarks import rig
from tests.benchmarks.flood import Flood
from tests.benchmarks.plans import Planning
from tests.benchmarks.rig import SMALL, USUAL, Line, Load, named, show
from tests.support.processes import Scrape, fetch

FRAME = 10
POLICY = "priced", "link"
WARM_UP_SECONDS = 3


class Fleet:
    """Access points that each send the plans of one real run, whether or not they are answered."""

    def __init__(self, server, shape, count, plans_each=400):
        with Line(server.address) as line:
            model = Planning(Load("model", shape, *POLICY).created_on(line), FRAME, 0)
            for _ in range(plans_each):
                model.plan(line)
            creation = pb.CreateAccessPointRequest.FromString(model.load.creation)
            for number in range(count):
                creation.access_point.id = str(number)
                line.call("CreateAccessPoint", creation.SerializeToString())
        self._plans, self._sent = model.requests[1:], Counter()
        self._flood = partial(Flood, server.address, rig.PREFIX + "Plan")
        self.ids = [str(number) for number in range(count)]

    def request(self, id):
        turn = self._sent[id]
        self._sent[id] += 1
        request = self._plans[turn % len(self._plans)]
        request.access_point_id, request.first_epoch = id, FRAME * (turn + 1) + 1
        for epoch, report in enumerate(request.reports, FRAME * turn + 1):
            report.epoch = epoch
        return request.SerializeToString()

    def capacity(self, seconds=4, at_once=16):
        """Answers a second, when a few callers each wait for theirs."""
        ids, started = itertools.cycle(self.ids), time.monotonic() + 1
        with self._flood(60) as flood:
            while time.monotonic() < started + seconds:
                for id in itertools.islice(ids, at_once - len(flood.under_way)):
                    flood.call(id, self.request(id))
                flood.listen(1)
        return sum(started < end < started + seconds for _, end in flood.in_time) / seconds

    def offer(self, ids, rate, seconds, deadline):
        """After a warm-up: the calls made, and those answered in time, by access point.

        An answer counts when it comes, so what is still queued at the end adds nothing.
        """
        started, made, number = time.monotonic(), Counter(), 0
        with self._flood(deadline) as flood:
            while (now := time.monotonic() - started) < seconds:
                for id in itertools.islice(ids, int(now * rate) - number):
                    flood.call(id, self.request(id))
                    made[id] += now > WARM_UP_SECONDS
                    number += 1
                flood.listen(0.002)
        since, until = started + WARM_UP_SECONDS, started + seconds
        return made, Counter(id for id, end in flood.in_time if since < end < until)


class Watch:
    """Probes health and scrapes, as Kubernetes and Prometheus would, and keeps the slowest."""

    def __init__(self, server):
        self.slowest = {"health": 0.0, "scrape": 0.0}
        self._server, self._done = server, threading.Event()
        self._thread = threading.Thread(target=self._run)

    def _run(self):
        with Line(self._server.address) as line:
            check = line._channel.unary_unary("/grpc.health.v1.Health/Check")
            jobs = {
                "health": lambda: check(b"", timeout=30),
                "scrape": lambda: fetch(f"http://{self._server.metrics_address}/metrics"),
            }
            for what in itertools.cycle(["health"] * 8 + ["scrape"]):
                if self._done.wait(0.5):
                    return
                started = time.monotonic()
                try:
                    jobs[what]()
                except (grpc.RpcError, OSError):
                    started = -float("inf")
                self.slowest[what] = max(self.slowest[what], time.monotonic() - started)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._done.set()
        self._thread.join()


def past_capacity(shapes=(SMALL, USUAL), seconds=13, deadline=2.0, arguments=(), rounds=4):
    measured = seconds - WARM_UP_SECONDS
    for shape in shapes:
        with rig.service(*arguments) as server:
            fleet = Fleet(server, shape, 200)
            fleet.capacity(1)  # An access point's first plans are slower.
            print(f"  plans of {FRAME} at {named(shape)}, due in {deadline:g} s:")
            capacity = fleet.capacity()
            for factor, target in ((2, 0.8), (5, 0.6)):
                shares, slowest = [], Counter()
                for _ in range(rounds):  # The machine's speed drifts, by a third within a round.
                    with Watch(server) as watch:
                        ids = itertools.cycle(fleet.ids)
                        _, answered = fleet.offer(ids, factor * capacity, seconds, deadline)
                    before, capacity = capacity, fleet.capacity()
                    shares.append(answered.total() / measured / np.mean([before, capacity]))
                    slowest |= Counter(watch.slowest)
                share, detail = np.mean(shares), f"{min(shares):.2f} to {max(shares):.2f}; "
                detail += f"capacity {capacity:,.0f} a second; slowest "
                detail += ", ".join(f"{what} {s:.2f} s" for what, s in slowest.items())
                show(f"  answered in time at {factor} ×", share, at_least=target, detail=detail)

            # One in eight calls is from the others, who together ask for a quarter of the capacity.
            greedy, *others = fleet.ids
            ids = itertools.cycle(id for other in others for id in [greedy] * 7 + [other])
            made, answered = fleet.offer(ids, 2 * capacity, seconds, deadline)
            share = (answered.total() - answered[greedy]) / (made.total() - made[greedy])
            detail = f"the greedy one: {answered[greedy] / made[greedy]:.0%}"
            show("  answered beside one that asks for 1.75 ×", 100 * share, unit="%", detail=detail)
            assert "Traceback" not in server.log, server.log


class Site:
    """A real driver, and the books as its radio knows them."""

    def __init__(self, client, id):
        users, channels, ages = SMALL
        self._rng = rng = random.Random(id)
        tables = [sorted(rng.uniform(0, 20) for _ in range(ages)) for _ in range(users)]
        access_point = AccessPoint(
            id,
            [User(f"user-{n}", table) for n, table in enumerate(tables)],
            [Channel(str(m), rng.uniform(0, 2)) for m in range(channels)],
            Policy(*POLICY),
        )
        self.client, self.driver = client, AsyncDriver(client, access_point, frame=FRAME)
        self.slots = self.attempts = self.deliveries = self.planned_in_a_row = 0

    def play(self):
        driver, before = self.driver, self.driver.fallback_epochs
        grants = driver.assignments(self.slots)
        outcomes = [Outcome(g.user_id, g.channel_id, self._rng.random() < 0.8) for g in grants]
        driver.report(self.slots, outcomes)
        self.slots += 1
        self.attempts += len(outcomes)
        self.deliveries += sum(delivered for *_, delivered in outcomes)
        self.planned_in_a_row = (self.planned_in_a_row + 1) * (driver.fallback_epochs == before)

    async def has_exact_books(self):
        await self.driver.close()
        status = await self.client.get_status(self.driver.access_point.id, timeout=60)
        return (self.slots, 0, self.attempts, self.deliveries) == (
            status.epoch_count,
            status.missing_report_count,
            sum(channel.attempt_count for channel in status.channels),
            sum(channel.success_count for channel in status.channels),
        )


def loop_seconds(server):
    """The processor time of its main thread, which is what runs out."""
    threads = psutil.Process(server.process.pid).threads()
    return sum(t.user_time + t.system_time for t in threads if t.id == server.process.pid)


async def through_a_restart(server, count, load, down_seconds, patience):
    async with AsyncExitStack() as stack:
        clients = [
            await stack.enter_async_context(AsyncClient(server.address)) for _ in range(count)
        ]
        sites = [Site(client, f"site-{n}") for n, client in enumerate(clients)]
        # They begin one after the other over a frame, as a fleet is not in step.
        turns, due, period = itertools.count(), time.monotonic(), count / 1_000

        async def play_until(condition, seconds):
            nonlocal due
            since = time.monotonic()
            for turn in turns:
                slot, n = divmod(turn, count)
                if slot >= n % FRAME:
                    sites[n].play()
                due += period / count
                if turn % 10 == 0:
                    await asyncio.sleep(due - time.monotonic())
                if n == 0 and (condition() or time.monotonic() > since + seconds):
                    break
            return time.monotonic() - since

        def on_the_scheduler():
            return sum(site.planned_in_a_row >= 2 * FRAME for site in sites)

        async def server_load():
            before = loop_seconds(server)
            seconds = await play_until(lambda: False, FRAME * period)
            return (loop_seconds(server) - before) / seconds

        await play_until(lambda: on_the_scheduler() == count, patience)
        # A call on a connection of its own costs far more than one of a batch, so the pace is set
        # by what these very drivers take of the server.
        for _ in range(3):
            period *= await server_load() / load
        detail = f"slots of {1e3 * period:.0f} ms, {count / period / FRAME:.0f} plans a second"
        show("the server's event loop is busy", 100 * await server_load(), unit="%", detail=detail)
        before = on_the_scheduler()
        server.kill()
        await play_until(lambda: False, down_seconds)
        server.start(wait=False)
        seconds = await play_until(lambda: "listening on" in server.log, patience)
        server.wait_until_listening()
        show("from the start until it listens", seconds, unit="s")
        seconds = await play_until(lambda: on_the_scheduler() == count, patience)
        late = max(time.monotonic() - due, 0)
        leads = [site.driver.lead for site in sites]
        detail = f"{before} before; median lead {np.median(leads):.0f}; radios {late:.1f} s late"
        show("back on the scheduler", on_the_scheduler(), at_least=count, unit="", detail=detail)
        show(f"until all had {2 * FRAME} planned epochs in a row", seconds, unit="s")
        exact = await asyncio.gather(*(site.has_exact_books() for site in sites))
        detail = f"{sum(site.slots for site in sites):,} epochs"
        show("with exact books", sum(exact), at_least=count, unit="", detail=detail)


def restart(count=500, load=0.7, down_seconds=60, patience=300):
    print(f"  {count} drivers of {named(SMALL)}, through a restart of {down_seconds} s:")
    logging.getLogger("aoisched.client").setLevel(logging.ERROR)
    with rig.service() as server:
        asyncio.run(through_a_restart(server, count, load, down_seconds, patience))
        shed = sum(sample.value for sample in Scrape(server).all("aoisched_shed_calls_total"))
        show("calls shed", shed, unit="")
        assert "Traceback" not in server.log, server.log
