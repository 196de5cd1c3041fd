"""What slow work does to the round trips of an access point that has no part in it."""

import itertools
import multiprocessing
import time

import grpc

from aoisched.v1 import scheduler_pb2 as pb
from tests.benchmarks import rig
from tests.benchmarks.rig import LARGE, SMALL, USUAL, Line, Load, microseconds, named, show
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


HEAVIEST = [
    ((256, 256, 3_900), "idx-v-r", "channel", 0.001),
    ((256, 256, 3_900), "priced", "link", None),
    ((2_048, 256, 488), "priced", "link", None),
    ((8_192, 256, 122), "idx-v-r", "channel", None),
    ((8_192, 8, 122), "priced", "link", None),
]
"""The shape, the policy, the estimator, and a known rate at which no channel is worth its cost."""


def plan_heavily(number, address, ready, done, count, longest):
    """Asks for the longest plan that the server allows, again and again, and reports each."""
    shape, policy, estimator, rate = HEAVIEST[number]
    creation = pb.CreateAccessPointRequest.FromString(
        Load(f"heavy-{number}", shape, policy, estimator).creation
    )
    for channel in creation.access_point.channels if rate else []:
        channel.known_success_rate, channel.transmission_cost = rate, 1e9
    request = pb.PlanRequest(access_point_id=f"heavy-{number}", first_epoch=1)
    request.epoch_count = min(256, 2**24 // (shape[0] * shape[1]))
    results = itertools.cycle([pb.RESULT_DELIVERED, pb.RESULT_LOST, pb.RESULT_DELIVERED])
    with Line(address) as line:
        line.call("CreateAccessPoint", creation.SerializeToString())
        ready.wait()
        while not done.is_set():
            try:
                reply, seconds = line.call("Plan", request.SerializeToString())
            except grpc.RpcError as error:
                if "estimated work" not in error.details():
                    raise
                request.epoch_count -= 4
                continue
            count.value, longest.value = count.value + 1, max(longest.value, seconds)
            request.first_epoch += request.epoch_count
            del request.reports[:]
            for decision in pb.PlanResponse.FromString(reply).decisions:
                add = request.reports.add(epoch=decision.epoch).outcomes.add
                for grant in decision.assignments:
                    add(user_id=grant.user_id, channel_id=grant.channel_id, result=next(results))


def beside_the_heaviest_plans(seconds=40):
    """A small access point steps every 2 ms, and another is created, read and deleted."""
    context = multiprocessing.get_context("spawn")
    ready, done = context.Barrier(len(HEAVIEST) + 1), context.Event()
    tallies = [(context.Value("i"), context.Value("d")) for _ in HEAVIEST]
    visitor = {
        "CreateAccessPoint": Load("visitor", USUAL).creation,
        "GetAccessPoint": pb.GetAccessPointRequest(access_point_id="visitor").SerializeToString(),
    }
    visitor["DeleteAccessPoint"] = visitor["GetAccessPoint"]
    samples = {method: [] for method in ("Step", *visitor)}
    with rig.service("--max-memory-mib", 2_048) as server, Line(server.address) as line:
        small = Load("small", SMALL, "priced", "link").created_on(line)
        planners = [
            context.Process(target=plan_heavily, args=(number, server.address, ready, done, *tally))
            for number, tally in enumerate(tallies)
        ]
        for planner in planners:
            planner.start()
        try:
            ready.wait(120)
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                for _ in range(100):
                    samples["Step"].append(small.step(line))
                    time.sleep(PERIOD)
                for method, request in visitor.items():
                    samples[method].append(line.call(method, request)[1])
        finally:
            done.set()
            for planner in planners:
                planner.join()
        assert [planner.exitcode for planner in planners] == [0] * len(planners)
        assert "Traceback" not in server.log, server.log
    for (shape, *policy, _), (count, longest) in zip(HEAVIEST, tallies, strict=True):
        what = f"{named(shape)}, {' + '.join(policy)}"
        print(f"  {what}: {count.value} plans, the slowest in {longest.value:.1f} s")
    for method, times in samples.items():
        detail = f"median {microseconds(times):,.0f}, p99 {microseconds(times, 99):,.0f} µs"
        show(f"the slowest small {method}", max(times), at_most=0.5, unit="s", detail=detail)
