"""`make bench`, or `make bench ONLY="latency fleet"`. Run it with nothing else running."""

import os
import platform
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import psutil

from aoisched.jit import prepare
from tests.benchmarks import (
    crowd,
    dashboard,
    defaults,
    frames,
    growth,
    latency,
    neighbours,
    overload,
    plans,
    polling,
    quality,
    radio_settings,
    replicas,
    scoreboard,
    solvers,
    targets,
    work,
)

BENCHMARKS = {
    "latency": latency.round_trips,
    "unary": latency.unary_calls,
    "plans": plans.round_trips,
    "echoes": plans.against_the_echo,
    "paced": plans.paced,
    "defaults": defaults.planned_share,
    "recovery": plans.recovery,
    "scrapes": crowd.scrapes,
    "crowd": crowd.ten_thousand,
    "overload": overload.past_capacity,
    "restart": overload.restart,
    "fleet": latency.fleet_throughput,
    "neighbours": neighbours.disturbances,
    "heavy": neighbours.beside_the_heaviest_plans,
    "work": work.estimates,
    "replay": work.longest_replays,
    "dashboard": dashboard.beside_an_open_page,
    "dashboard-memory": dashboard.memory,
    "estimate": dashboard.estimate_against_the_truth,
    "scaling": growth.ten_times_larger,
    "memory": growth.a_thousand_access_points,
    "endurance": growth.many_epochs,
    "index": solvers.index_table_against_a_general_solver,
    "exact": solvers.exact_costs,
    "replicas": replicas.on_postgresql,
    "frames": frames.ages,
    "scoreboard": scoreboard.scoreboard,
    "radios": quality.radios,
    "dead": quality.dead_users,
    "targets": targets.targets,
    "target-time": plans.with_targets,
    "units": radio_settings.units,
    "unit-time": radio_settings.plan_time,
    "sounding": radio_settings.sounding,
    "bad-measurements": radio_settings.bad_measurements,
    "lead": quality.cost_against_lead,
    "sensors": quality.sensors,
    "polling": polling.freshness,
    "poll-rate": polling.throughput,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"no benchmark {min(unknown)}; there are {', '.join(BENCHMARKS)}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    prepare()  # Or loading the kernels would count as the memory of whatever is traced first.
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n{name}", flush=True)
        before = psutil.cpu_times()
        BENCHMARKS[name]()
        spent = psutil.cpu_times()
        # On a virtual machine, other tenants spoil the tails above all.
        stolen = getattr(spent, "steal", 0) - getattr(before, "steal", 0)
        print(f"  (the host took {stolen / (sum(spent) - sum(before)):.1%} of the processor time)")
