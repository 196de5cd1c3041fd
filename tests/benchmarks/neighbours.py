"""What slow work does to the round trips of an access point that has no part in it."""

import multiprocessing
import time

from aoisched.v1 import scheduler_pb2 as pb
from tests.benchmarks import rig
from tests.benchmarks.rig import LARGE, USUAL, Line, Load, microseconds, show
from tests.support.processes import fetch

PERIOD = 0.002
ROUNDS, SECONDS = 4, 3
KINDS = {
    "nothing": "nothing else",
    "scrape": "scrapes of 200 access points",
    "bound": "lower bounds at 1,000 × 37 × 100",
    "creation": "creations at 8,192 × 256 × 122",
    "bytes": "the same bytes, with no work",
}


def large_creation(kind):
    """The largest request, or a tiny one padded to its size with a field that the server skips."""
    huge = Load("huge", (8_192, 256, 122)).creation
    if kind == "creation":
        return huge
    padding = pb.Outcome(channel_id="x" * len(huge)).SerializeToString()
    return Load("tiny", (1, 1, 1)).creation + padding


def disturb(kind, address, metrics_address, ready, done, count):
    """Repeats one kind of work without a pause, from a process of its own."""
    creation = large_creation(kind) if kind in ("creation", "bytes") else None
    with Line(address) as line:
        ready.set()
        while not done.is_set():
            count.value += 1
            if kind == "scrape":
                fetch(f"http://{metrics_address}/metrics")
            elif kind == "bound":
                request = pb.GetLowerBoundRequest(access_point_id="large")
                line.call("GetLowerBound", request.SerializeToString())
            elif kind == "creation":
                line.call("CreateAccessPoint", creation)
                request = pb.DeleteAccessPointRequest(access_point_id="huge")
                line.call("DeleteAccessPoint", request.SerializeToString())
            elif kind == "bytes":
                line.call("CreateAccessPoint", creation)
                done.wait(0.5)  # About as long as a creation takes.
            else:
                done.wait()


def beside(kind, server, step):
    """The round trips while that work goes on, and the seconds that one piece of it takes."""
    context = multiprocessing.get_context("spawn")
    ready, done, count, samples = context.Event(), context.Event(), context.Value("i"), []
    arguments = kind, server.address, server.metrics_address, ready, done, count
    neighbour = context.Process(target=disturb, args=arguments)
    neighbour.start()
    ready.wait()
    started = time.monotonic()
    while time.monotonic() < started + SECONDS:
        samples.append(step())
        time.sleep(max(PERIOD - samples[-1], 0))
    done.set()
    neighbour.join()
    assert neighbour.exitcode == 0
    return samples, (time.monotonic() - started) / count.value


def disturbances():
    samples, durations = {kind: [] for kind in KINDS}, {}
    with rig.service() as server, Line(server.address) as line:
        for number in range(200):
            Load(f"idle-{number}", USUAL).created_on(line)
        large = Load("large", LARGE, "priced", "link").created_on(line)
        bystander = Load("bystander", USUAL).created_on(line)
        for _ in range(300):
            large.step(line)
            bystander.step(line)
        for kind in [*KINDS] * ROUNDS:
            more, durations[kind] = beside(kind, server, lambda: bystander.step(line))
            samples[kind] += more
    for kind, what in KINDS.items():
        median, tail, worst = (microseconds(samples[kind], p) for p in (50, 99, 100))
        detail = f"median {median:,.0f}, p99 {tail:,.0f}, worst {worst:,.0f} µs"
        detail += "" if kind == "nothing" else f"; {durations[kind]:.1f} s each"
        show(
            f"p99 beside {what} / alone", tail / microseconds(samples["nothing"], 99), detail=detail
        )
