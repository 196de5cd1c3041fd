"""What slow work does to the round trips of an access point that has no part in it."""

import multiprocessing
import time

from aoisched.v1 import scheduler_pb2 as pb
from tests.benchmarks import rig
from tests.benchmarks.rig import LARGE, USUAL, Line, Load, microseconds, show
from tests.support.processes import fetch

PERIOD = 0.002
SECONDS = 8


def disturb(kind, address, metrics_address, ready, done):
    """Repeats one kind of work without a pause, from a process of its own."""
    huge = Load("huge", (8_192, 256, 122)).creation if kind == "creation" else None
    with Line(address) as line:
        ready.set()
        while not done.is_set():
            if kind == "scrape":
                fetch(f"http://{metrics_address}/metrics")
            elif kind == "bound":
                request = pb.GetLowerBoundRequest(access_point_id="large")
                line.call("GetLowerBound", request.SerializeToString())
            elif kind == "creation":
                line.call("CreateAccessPoint", huge)
                request = pb.DeleteAccessPointRequest(access_point_id="huge")
                line.call("DeleteAccessPoint", request.SerializeToString())
            else:
                done.wait()


def disturbances():
    context = multiprocessing.get_context("spawn")
    with rig.service() as server, Line(server.address) as line:
        for number in range(200):
            Load(f"idle-{number}", USUAL).created_on(line)
        large = Load("large", LARGE, "priced", "link").created_on(line)
        bystander = Load("bystander", USUAL).created_on(line)
        for _ in range(300):
            large.step(line)
            bystander.step(line)
        quiet = None
        for kind, what in {
            "nothing": "nothing else",
            "scrape": "scrapes of 200 access points",
            "bound": "lower bounds at 1,000 × 37 × 100",
            "creation": "creations at 8,192 × 256 × 122",
        }.items():
            ready, done, samples = context.Event(), context.Event(), []
            arguments = kind, server.address, server.metrics_address, ready, done
            neighbour = context.Process(target=disturb, args=arguments)
            neighbour.start()
            ready.wait()
            end = time.monotonic() + SECONDS
            while time.monotonic() < end:
                samples.append(bystander.step(line))
                time.sleep(max(PERIOD - samples[-1], 0))
            done.set()
            neighbour.join()
            assert neighbour.exitcode == 0
            median, tail, worst = (microseconds(samples, p) for p in (50, 99, 100))
            quiet = quiet or tail
            detail = f"median {median:,.0f}, p99 {tail:,.0f}, worst {worst:,.0f} µs"
            show(f"p99 beside {what} / alone", tail / quiet, detail=detail)
