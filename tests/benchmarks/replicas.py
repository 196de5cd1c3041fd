"""Round trips, capacity and fail-over with a PostgreSQL on the same machine."""

import signal
import time

import numpy as np
import psutil

from aoisched.client import Client, Report
from tests.benchmarks import latency, rig
from tests.benchmarks.rig import SMALL, USUAL, Line, Load, show
from tests.support.postgres import Cluster
from tests.support.processes import Scrape, eventually

CALL_TIMEOUT = 0.5


def cpu_seconds(process_ids):
    return sum(
        sum(psutil.Process(pid).cpu_times()[:2]) for pid in process_ids if psutil.pid_exists(pid)
    )


def against_sqlite(replica, cluster, rounds=5, epochs=50):
    parts = {
        "a replica": [replica.process.pid],
    }
    with rig.service() as local:
        fleets = {
            server.address: latency.recorded_fleet(
                server.address, 200, SMALL, (rounds + 1) * epochs
            )
            for server in (replica, local)
        }

        def rates(round):
            part = slice(round * epochs, (round + 1) * epochs)
            return [
                latency.messages_a_second(at, [s[part] for s in own]) for at, own in fleets.items()
            ]

        rates(0)
        parts["PostgreSQL"] = cluster.process_ids()
        before = {name: cpu_seconds(ids) for name, ids in parts.items()}
        ours, theirs = np.median([rates(round + 1) for round in range(rounds)], axis=0)
    detail = f"{ours:,.0f} against {theirs:,.0f} a second"
    show("200 access points of 20 × 4, against SQLite", ours / theirs, at_least=0.6, detail=detail)
    for name, ids in parts.items():
        spent = (cpu_seconds(ids) - before[name]) / (200 * rounds * epochs)
        show(f"  processor time of {name} for each epoch", 1e6 * spent, unit="µs")


def on_postgresql():
    with (
        Cluster(fsync=True) as cluster,
        rig.service(AOISCHED_STORE=cluster.url()) as one,
        rig.service(AOISCHED_STORE=cluster.url()) as other,
    ):
        with rig.echo() as address, Line(one.address) as line, Line(address) as echo:
            load = Load("a", USUAL).created_on(line)
            samples = [(load.step(line), echo.call("Step", load.sent)[1]) for _ in range(3_000)]
            latency.against("Step at 100 × 16 × 50, median / echo", *np.array(samples).T)
            latency.against("  p99 / echo's p99", *np.array(samples).T, 99)

        against_sqlite(one, cluster)

        for failure in (signal.SIGKILL, signal.SIGSTOP):
            times = [fail_over([one, other], failure) for _ in range(7)]
            detail = f"worst of 7: {1e3 * max(times):,.0f} ms; calls time out at {CALL_TIMEOUT} s"
            show(
                f"fail-over after {failure.name}", 1e3 * np.median(times), unit="ms", detail=detail
            )

        with Client(one.address) as client:
            cluster.stop()
            eventually(lambda: not client.is_serving())
            cluster.start()
            started = time.perf_counter()
            client.schedule("a")
            show(
                "first answer after the database is back",
                1e3 * (time.perf_counter() - started),
                unit="ms",
            )


def fail_over(servers, failure):
    """The time of the first call after the access point's replica has failed."""
    with Client([server.address for server in servers], timeout=CALL_TIMEOUT) as client:
        decision = client.step("a")

        def step(decision):
            outcomes = [(user, channel, True) for user, channel, _ in decision.assignments]
            return client.step("a", 0, Report(decision.epoch, outcomes))

        for _ in range(300):
            decision = step(decision)
        [home] = [s for s in servers if Scrape(s).all("aoisched_epochs_total", access_point="a")]
        home.process.send_signal(failure)
        started = time.perf_counter()
        step(decision)
        seconds = time.perf_counter() - started
    home.kill()
    home.start()
    return seconds
