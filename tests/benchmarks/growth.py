"""How time and memory grow with size and with age."""

import itertools
import time
import tracemalloc

import grpc
import numpy as np

from aoisched.core.access_point import AccessPoint
from aoisched.service.calls.convert import to_config
from aoisched.v1 import scheduler_pb2 as pb
from tests.benchmarks import rig
from tests.benchmarks.rig import USUAL, Line, Load, microseconds, named, resident_mb, show

BASE = (500, 16, 50)
TEN_TIMES = {"users": (5_000, 16, 50), "channels": (500, 160, 50), "ages": (500, 16, 500)}


def state_bytes(load):
    """What the core holds for one access point. A process's size is too coarse to show it."""
    message = pb.CreateAccessPointRequest.FromString(load.creation).access_point
    tracemalloc.start()
    held = AccessPoint(to_config(message))
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    del held
    return size


def ten_times_larger():
    for policy in (("idx-v-r", "channel"), ("priced", "link")):
        with rig.service() as server, Line(server.address) as line:
            shapes = {"base": BASE} | TEN_TIMES
            loads = [Load(id, shape, *policy).created_on(line) for id, shape in shapes.items()]
            samples = [[load.step(line) for load in loads] for _ in range(600)]
        times, sizes = np.median(samples, axis=0), [state_bytes(load) for load in loads]
        print(f"  {' + '.join(policy)}, from {named(BASE)}:")
        for position, what in enumerate(TEN_TIMES, start=1):
            show(f"  10 × the {what}: round trip", times[position] / times[0], at_most=10)
            show(f"  10 × the {what}: memory", sizes[position] / sizes[0], at_most=10)


def a_thousand_access_points():
    with rig.service() as server, Line(server.address) as line:
        loads, figures = [], []
        for count in (100, 1_000):
            loads += [Load(str(n), USUAL).created_on(line) for n in range(len(loads), count)]
            # Enough epochs to fill each window of 64 late reports.
            samples = [load.step(line) for _ in range(70) for load in loads]
            figures.append((np.median(samples), resident_mb(server)))
        restart = restart_seconds(server)
    (few_time, few_mb), (many_time, many_mb) = figures
    show(f"1,000 access points of {named(USUAL)}, resident", many_mb, at_most=400, unit="MB")
    show("10 × the access points: round trip", many_time / few_time, at_most=10)
    show("10 × the access points: memory", many_mb / few_mb, at_most=10)
    show("restart after SIGKILL", restart, unit="s")


def restart_seconds(server):
    server.kill()
    started = time.perf_counter()
    server.start()
    return time.perf_counter() - started


def hurry(address, load, line, until):
    """Plays 1,000 epochs, then sends their reports round and round without awaiting answers."""
    recorded = []
    for _ in range(1_000):
        load.step(line)
        recorded.append(pb.StepRequest.FromString(load.sent))

    def requests():
        for request in itertools.islice(itertools.cycle(recorded[1:]), until - load.epoch):
            load.epoch += 1
            request.epoch, request.report.epoch = load.epoch, load.epoch - 1
            yield request.SerializeToString()

    with grpc.insecure_channel(address, rig.OPTIONS) as channel:
        for reply in channel.stream_stream(rig.PREFIX + "Step")(requests()):
            latest = reply
    assert pb.StepResponse.FromString(latest).epoch == until
    load.transmit(latest)


def many_epochs():
    """One server takes all the epochs. A young one is measured beside it, turn and turn about."""
    with (
        rig.service() as old,
        rig.service() as young,
        Line(old.address) as old_line,
        Line(young.address) as young_line,
    ):
        veteran, novice = (
            Load("a", USUAL).created_on(old_line),
            Load("a", USUAL).created_on(young_line),
        )
        hurry(old.address, veteran, old_line, 190_000)
        samples = np.array(
            [(veteran.step(old_line), novice.step(young_line)) for _ in range(10_000)]
        )
        figures = [
            {
                "median round trip, µs": microseconds(own),
                "p99 round trip, µs": microseconds(own, 99),
                "resident memory, MB": resident_mb(server),
                "store with its log, MB": sum(p.stat().st_size for p in server.folder.glob("*.db*"))
                / 1e6,
                "restart, s": min(restart_seconds(server) for _ in range(3)),
            }
            for server, own in zip((old, young), samples.T, strict=True)
        ]
    for what, late in figures[0].items():
        early = figures[1][what]
        show(
            f"200,000 / 10,000 epochs: {what}",
            late / early,
            detail=f"{late:,.2f} against {early:,.2f}",
        )
