"""The index against a general solver, and the exact solver's time and memory."""

import re
import subprocess
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

from aoisched.core.formulas.index import index_table
from tests.benchmarks.rig import show
from tests.support.processes import AOISCHED, ROOT


def index_table_against_a_general_solver(ages=1_000, rate=0.8, transmission_cost=3):
    import markovianbandit

    costs = np.sort(np.random.default_rng(0).uniform(0, 20, ages))
    waiting = np.eye(ages, k=1)
    waiting[-1, -1] = 1
    sending = (1 - rate) * waiting
    sending[:, 0] += rate

    def general():
        rewards = -costs, -costs - transmission_cost
        arm = markovianbandit.restless_bandit_from_P0P1_R0R1(waiting, sending, *rewards)
        return arm.whittle_indices(check_indexability=False)

    def ours():
        return index_table(costs, rate, transmission_cost)

    difference = np.abs(general() - ours()).max()  # The first call also compiles the solver.
    theirs, mine = (min(timeit.repeat(run, number=1, repeat=5)) for run in (general, ours))
    detail = f"{1e3 * theirs:,.0f} ms against {1e3 * mine:.2f} ms"
    show("markovianbandit-pkg / ours, 1,000 ages", theirs / mine, at_least=100, detail=detail)
    show("largest difference, in millionths", 1e6 * difference, at_most=1, unit="")


def exact_costs():
    text = (ROOT / "client/aoisched/sim/scenarios/small.toml").read_text()
    for users in (4, 6):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "s.toml").write_text(
                text.replace("count = 3", f"count = {users}")
            )
            started = time.perf_counter()
            process = subprocess.Popen(
                [*AOISCHED, "evaluate", path, "--json"], stdout=subprocess.PIPE
            )
            peak_kb = 0
            while process.poll() is None:
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak_kb = max([peak_kb, *map(int, re.findall(r"VmHWM:\s*(\d+)", status))])
                time.sleep(0.05)
            assert b'"opt"' in process.stdout.read()
        what = f"evaluate, {users} users × 2 channels × 10 ages"
        show(f"{what}: time", time.perf_counter() - started, unit="s")
        show(f"{what}: peak memory", peak_kb / 1e3, at_most=1_000, unit="MB")
