"""Thousands of access points, and what it takes to watch them."""

import itertools
import json
import resource
import selectors
import subprocess
import time
from contextlib import ExitStack, contextmanager
from urllib.parse import urlencode

import numpy as np
import psutil

from aoisched.v1 import scheduler_pb2 as pb
from tests.benchmarks import rig
from tests.benchmarks.flood import Flood
from tests.benchmarks.plans import Planning
from tests.benchmarks.rig import SMALL, USUAL, Line, Load, named, resident_mb, show
from tests.support.processes import fetch, free_port, need


def scrapes(count=1_000, **variables):
    for shape in (SMALL, USUAL):
        with rig.service(**variables) as server, Line(server.address) as line:
            for number in range(count):
                load = Load(str(number), shape).created_on(line)
                load.step(line), load.step(line)
            times = []
            for _ in range(5):
                started = time.perf_counter()
                fetch(f"http://{server.metrics_address}/metrics")
                times.append(time.perf_counter() - started)
        show(
            f"a scrape, for each access point of {named(shape)}",
            1e6 * np.median(times) / count,
            unit="µs",
        )


@contextmanager
def prometheus(server):
    """With its default timeout of 10 s. Yields a function that gives a query's one value."""
    job = {"job_name": "aoisched", "static_configs": [{"targets": [server.metrics_address]}]}
    settings = {"global": {"scrape_interval": "15s"}, "scrape_configs": [job]}
    (server.folder / "prometheus.yml").write_text(json.dumps(settings))
    address = f"127.0.0.1:{free_port()}"
    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command = [need("prometheus"), *options, f"--web.listen-address={address}"]

    def query(expression):
        found = json.loads(
            fetch(f"http://{address}/api/v1/query?{urlencode({'query': expression})}")
        )
        return float(found["data"]["result"][0]["value"][1])

    with subprocess.Popen(command, cwd=server.folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield query
        finally:
            process.kill()


def play(address, requests, count, connections, every):
    """Each access point sends the requests of one real run. Returns the times of those answered."""
    with ExitStack() as stack, selectors.DefaultSelector() as selector:

        def listen(seconds):
            for key, _ in selector.select(seconds):
                key.fileobj.receive()
                key.fileobj.send()

        floods = []
        for _ in range(connections):
            floods.append(stack.enter_context(Flood(address, rig.PREFIX + "Plan", deadline=5)))
            selector.register(floods[-1], selectors.EVENT_READ)
            listen(0)
        started = time.monotonic() + 2
        for turn, (request, number) in enumerate(itertools.product(requests, range(count))):
            due = started + every * turn / count
            while (early := due - time.monotonic()) > 0:
                listen(early)
            request.access_point_id = str(number)
            floods[number % connections].call(due, request.SerializeToString())
            floods[number % connections].send()
        while time.monotonic() < due + 5 and any(flood.under_way for flood in floods):
            listen(0.01)
    return [end - due for flood in floods for due, end in flood.in_time]


def ten_thousand():
    for every in (30, 15):
        _crowd(every)


def _crowd(every, count=10_000, connections=5_000, seconds=120):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    usual_limit = [need("prlimit"), f"--nofile=1024:{hard}"]
    with rig.service("--max-memory-mib", 2_048, before_exec=usual_limit) as server:
        with Line(server.address) as line:
            model = Planning(Load("model", SMALL).created_on(line), 1, 0)
            for _ in range(-(-seconds // every)):
                model.plan(line)
            line.call(
                "DeleteAccessPoint",
                pb.DeleteAccessPointRequest(access_point_id="model").SerializeToString(),
            )
            creation = pb.CreateAccessPointRequest.FromString(model.load.creation)
            for number in range(count):
                creation.access_point.id = str(number)
                line.call("CreateAccessPoint", creation.SerializeToString())
        with prometheus(server) as query:
            (process := psutil.Process(server.process.pid)).cpu_percent()
            times = play(server.address, model.requests, count, connections, every)
            print(f"  {count:,} access points of {named(SMALL)} on {connections:,} connections,")
            print(f"  each planning an epoch every {every} s, for {seconds} s:")
            calls = count * len(model.requests)
            show("failed calls", calls - len(times), at_most=0, unit="", detail=f"of {calls:,}")
            total = query("count_over_time(up[1h])")
            failed = total - query("sum_over_time(up[1h])")
            show("failed scrapes", failed, at_most=0, unit="", detail=f"of {total:.0f}")
            show("slowest scrape", query("max_over_time(scrape_duration_seconds[1h])"), unit="s")
            show("series", query("scrape_samples_scraped"), unit="")
            for percentile in (50, 99):
                show(
                    f"round trip, p{percentile}", 1e3 * np.percentile(times, percentile), unit="ms"
                )
            show("the server's share of a core", process.cpu_percent(), unit="%")
            show("resident", resident_mb(server), unit="MB")
