"""Round trips and throughput, each against the echo in the same run."""

import asyncio
import time

import grpc
import numpy as np

from aoisched.v1 import scheduler_pb2 as pb
from tests.benchmarks import rig
from tests.benchmarks.rig import LARGE, SMALL, USUAL, Line, Load, microseconds, named, show

WARM_UP = 500


def against(what, ours, theirs, percentile=50, **target):
    one, other = (microseconds(samples[WARM_UP:], percentile) for samples in (ours, theirs))
    show(what, one / other, detail=f"{one:,.0f} µs against {other:,.0f} µs", **target)


def round_trips(epochs=3_000):
    goals = (SMALL, 1.7, None, 1.5), (USUAL, 2.5, 2.5, 1.5), (LARGE, 2.5, None, 3)
    for shape, median, tail, priced in goals:
        with (
            rig.service() as server,
            rig.echo() as address,
            Line(server.address) as line,
            Line(address) as echo,
        ):
            default = Load("default", shape).created_on(line)
            other = Load("priced", shape, "priced", "link").created_on(line)
            samples = []
            for _ in range(epochs):
                # Each call follows one to the other server, so that all find the caches alike.
                samples.append(
                    [
                        (load.step(line), echo.call("Step", load.sent)[1])
                        for load in (default, other)
                    ]
                )
            (ours, echoes), (ours_priced, _) = np.array(samples).transpose(1, 2, 0)
        against(f"Step at {named(shape)}, median / echo", ours, echoes, at_most=median)
        against("  p99 / echo's p99", ours, echoes, 99, at_most=tail)
        against("  p99.9 / echo's p99.9", ours, echoes, 99.9)
        against("  priced + link, median / default", ours_priced, ours, at_most=priced)
        against("  priced + link, p99 / default", ours_priced, ours, 99)


def unary_calls(epochs=4_000):
    with (
        rig.service() as server,
        rig.echo() as address,
        Line(server.address) as line,
        Line(address) as echo,
    ):
        load, ours, theirs = Load("a", USUAL).created_on(line), [], []
        for epoch in range(1, epochs):
            question = pb.ScheduleRequest(access_point_id="a", epoch=epoch).SerializeToString()
            reply, asking = line.call("Schedule", question)
            asking_echo = echo.call("Schedule", question)[1]
            load.transmit(reply)
            report = pb.ReportOutcomeRequest(
                access_point_id="a", epoch=epoch, outcomes=load.outcomes
            )
            data = report.SerializeToString()
            ours.append(asking + line.call("ReportOutcome", data)[1])
            theirs.append(asking_echo + echo.call("ReportOutcome", data)[1])
    against("Schedule + ReportOutcome / two unary echoes", ours, theirs, at_most=1.5)


def recorded_fleet(address, count, shape, epochs):
    """Creates like access points, and gives for each the requests of a real run."""
    with Line(address) as line:
        model, requests = Load("model", shape).created_on(line), []
        for _ in range(epochs):
            model.step(line)
            requests.append(pb.StepRequest.FromString(model.sent))
        scripts = []
        for number in range(count):
            load = Load(f"ap-{number}", shape).created_on(line)
            for request in requests:
                request.access_point_id = load.id
            scripts.append([request.SerializeToString() for request in requests])
    return scripts


def messages_a_second(address, scripts):
    """All access points at once, each on its own stream, and each waiting for every answer."""

    async def play(stream, script):
        for data in script:
            await stream.write(data)
            await stream.read()

    async def run():
        async with grpc.aio.insecure_channel(address, rig.OPTIONS) as channel:
            streams = [channel.stream_stream(rig.PREFIX + "Step")() for _ in scripts]
            await asyncio.gather(*map(play, streams, [script[:1] for script in scripts]))
            started = time.perf_counter()
            await asyncio.gather(*map(play, streams, [script[1:] for script in scripts]))
            return sum(len(script) - 1 for script in scripts) / (time.perf_counter() - started)

    return asyncio.run(run())


def fleet_throughput(rounds=5, epochs=60):
    with rig.service() as server, rig.echo() as echo:
        scripts = recorded_fleet(server.address, 200, SMALL, rounds * epochs)
        rates = [
            [
                messages_a_second(address, [script[first : first + epochs] for script in scripts])
                for address in (server.address, echo)
            ]
            for first in range(0, rounds * epochs, epochs)
        ]
    ours, theirs = np.median(rates, axis=0)
    detail = f"{ours:,.0f} against {theirs:,.0f} a second"
    show(
        "200 access points of 20 × 4, messages / echo's", ours / theirs, at_least=0.5, detail=detail
    )
