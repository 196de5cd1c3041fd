"""Plans, sensors and drivers."""

import time
import tracemalloc
from collections import deque
from contextlib import closing

import numpy as np
import psutil

from aoisched.core.access_point import AccessPoint
from aoisched.service.calls.convert import to_config, to_plan
from aoisched.v1 import scheduler_pb2 as pb
from tests.benchmarks import rig
from tests.benchmarks.latency import against
from tests.benchmarks.rig import SMALL, USUAL, Line, Load, named, show
from tests.support.faults import FAULTS, silent_connection
from tests.support.radios import Radio, program


class Planning:
    """Keeps `lead` epochs of a load on the air."""

    def __init__(self, load, frame, lead):
        self.load, self.frame, self.lead = load, frame, lead
        self._planned, self._reports, self.requests = deque(), [], []

    def plan(self, line):
        load = self.load
        request = pb.PlanRequest(
            access_point_id=load.id,
            first_epoch=load.epoch + 1,
            epoch_count=self.frame,
            reports=self._reports,
        )
        self.requests.append(request)
        reply, seconds = line.call("Plan", request.SerializeToString())
        load.epoch += self.frame
        self._planned += pb.PlanResponse.FromString(reply).decisions
        self._reports = []
        while len(self._planned) > self.lead:
            decision = self._planned.popleft()
            load.transmit(decision.SerializeToString())
            self._reports.append(pb.Report(epoch=decision.epoch, outcomes=load.outcomes))
        return seconds

    def peak_bytes(self):
        tracemalloc.start()
        creation = pb.CreateAccessPointRequest.FromString(self.load.creation)
        access_point = AccessPoint(to_config(creation.access_point))
        for request in self.requests[:15]:
            access_point.handle(*to_plan(request))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak


def round_trips():
    for policy in (("idx-v-r", "channel"), ("priced", "link")):
        print(f"  {' + '.join(policy)}, {named(USUAL)}:")
        with rig.service() as server, Line(server.address) as line:
            fresh = Load("fresh", USUAL, *policy).created_on(line)
            sensors = Load("sensors", USUAL, *policy, has_sensors=True).created_on(line)
            base, long_frame, long_lead = plans = [
                Planning(Load(str(timing), USUAL, *policy).created_on(line), *timing)
                for timing in ((10, 10), (100, 10), (10, 100))
            ]
            steps = np.array([(fresh.step(line), sensors.step(line)) for _ in range(2_500)]).T
            against("  Step with sensors / without", steps[1], steps[0], at_most=1.5)
            times = np.array([(base.plan(line), fresh.step(line)) for _ in range(1_200)]).T
            against("  a plan of 10 with its reports / Step", *times, at_most=4)
            usual, *longer = np.median([[each.plan(line) for each in plans] for _ in range(60)], 0)
        for what, each, seconds in zip(
            ("frame", "lead"), (long_frame, long_lead), longer, strict=True
        ):
            show(f"  10 × the {what}: round trip", seconds / usual, at_most=10)
            show(f"  10 × the {what}: memory", each.peak_bytes() / base.peak_bytes(), at_most=10)


def against_the_echo(plans=1_200):
    for shape, most in ((SMALL, 3), (USUAL, 4.5)):
        with (
            rig.service() as server,
            rig.echo() as address,
            Line(server.address) as line,
            Line(address) as echo,
        ):
            planning = Planning(Load("a", shape, "priced", "link").created_on(line), 10, 10)
            step = Load("b", shape).created_on(line)
            for _ in range(2):
                step.step(line)
            times = [(planning.plan(line), echo.call("Step", step.sent)[1]) for _ in range(plans)]
            floor = [
                (echo.call("Schedule", step.sent)[1], echo.call("Step", step.sent)[1])
                for _ in range(plans)
            ]
        what = f"a plan of 10 at {named(shape)}, priced + link / stream echo"
        against(what, *np.array(times).T, at_most=most)
        against("  a unary echo, as a plan is a unary call / stream echo", *np.array(floor).T)

    with rig.service() as server, Line(server.address) as line:
        pair = [
            Planning(Load(name, (30, 16, 2_048), name, "link").created_on(line), 101, 101)
            for name in ("idx-v-r", "priced")
        ]
        index, priced = np.median([[each.plan(line) for each in pair] for _ in range(40)], axis=0)
    detail = f"{1e3 * index:.1f} against {1e3 * priced:.1f} ms"
    show(
        "101 epochs at 30 × 16 × 2,048, idx-v-r / priced", index / priced, at_most=2, detail=detail
    )


def with_targets(plans=1_200):
    """Half of the users have a deadline, and half a mean age. All keep their holding costs."""
    for shape in SMALL, USUAL:
        for policy in ("idx-v-r", "channel"), ("priced", "link"):
            with rig.service() as server, Line(server.address) as line:
                loads = (Load(str(has), shape, *policy, has_targets=has) for has in (True, False))
                pair = [Planning(load.created_on(line), 10, 10) for load in loads]
                times = [[each.plan(line) for each in pair] for _ in range(plans)]
            what = f"a plan of 10 at {named(shape)}, {' + '.join(policy)}: targets / none"
            against(what, *np.array(times).T, at_most=1.2)


def paced(epochs=40_000):
    """A driver finds its lead by being late, so the last run is given one that covers a stall."""
    for language, period, frame, lead in (
        ("python", 0.001, 10, 10),
        ("c++", 0.0005, 10, 10),
        ("c++", 0.0005, 25, 150),
    ):
        program(language, "Release")
        options = {"period": period, "frame": frame, "lead": lead, "epochs": epochs}
        with rig.service() as server:
            (process := psutil.Process(server.process.pid)).cpu_percent()
            with Radio(
                language, server.address, shape=USUAL[:2], build="Release", **options
            ) as one:
                end = one.finish()
            detail = f"server {process.cpu_percent():.0f}% of a core; "
        detail += f"lead {end.lead} at the end; slowest epoch {end.longest_microseconds:,} µs"
        what = f"{language} at {1e3 * period:g} ms, frame {frame}, lead {lead}: planned in time"
        show(what, 100 * end.planned_epochs / epochs, at_least=99.9, unit="%", detail=detail)


def recovery():
    """From the end of each fault, which for a silent connection is its start, to the next plan."""
    for fault in FAULTS:
        with rig.service() as server, closing(fault(server)) as stages:
            address = next(stages)
            with Radio("python", address) as one, Radio("c++", address) as other:
                for radio in (one, other):
                    radio.await_more("planned_epochs", 20)
                next(stages)
                struck = time.perf_counter()
                time.sleep(3)
                waiting = {radio: radio.counters().planned_epochs for radio in (one, other)}
                next(stages)
                since, most = (
                    (struck, 20) if fault is silent_connection else (time.perf_counter(), 2)
                )
                while waiting:
                    time.sleep(0.005)
                    for radio, before in [*waiting.items()]:
                        if (now := radio.counters()).planned_epochs > before:
                            what = f"{fault.__name__.replace('_', ' ')}: {radio.id}"
                            detail = f"slowest epoch {now.longest_microseconds:,} µs"
                            seconds = time.perf_counter() - since
                            show(what, seconds, at_most=most, unit="s", detail=detail)
                            del waiting[radio]
