"""Runs the example cell under each scheduler, and shows the mean ages. `make ns3` calls it."""

import asyncio
import itertools
import json
import os
from pathlib import Path

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import click
import numpy as np

from aoisched.cli.tables import FittedTable
from aoisched.cli.terminal import console, progress
from aoisched.client import AsyncClient
from aoisched.lab import plots
from aoisched.lab.comparison import Estimate, estimate
from aoisched.lab.workers import core_count
from aoisched.service.server import serving
from aoisched.service.settings import Settings

CASES = {
    "fresh": [],
    "periodic": ["--samples=periodic"],
    "poisson": ["--samples=poisson"],
    "interference": ["--interference"],
    "walking": ["--doppler=10"],
}
SCHEDULERS = {
    "ns-3's round robin": ["--scheduler=round-robin"],
    # It passes over a station that has reported an empty buffer, for as long as that report lives.
    "the same, polling all": ["--scheduler=round-robin", "--ns3::ApWifiMac::BsrLifetime=1us"],
    "idx-v-r": ["--policy=idx-v-r", "--estimator=channel"],
    "priced+link": [],
    "priced+link, planned": ["--frame=10"],
}

Runs = dict[str, dict[str, list[float]]]
"""Mean ages in milliseconds, by scheduler and case."""


async def measure(cell: Path, cases: list[str], runs: int, seconds: float) -> tuple[Runs, Runs]:
    """By the packets' timestamps, and by the service's own books."""
    true: Runs = {name: {case: [0.0] * runs for case in cases} for name in SCHEDULERS}
    booked: Runs = {}
    jobs, turns = list(itertools.product(SCHEDULERS, cases, range(runs))), core_count()
    waiting, done = iter(enumerate(jobs)), itertools.count(1)
    settings = Settings(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0", store="memory")

    async def work() -> None:
        for id, (name, case, run) in waiting:
            options = [f"--server={server.address}", f"--id={id}", f"--RngRun={run + 1}"]
            options += [f"--seconds={seconds}", *CASES[case], *SCHEDULERS[name]]
            true[name][case][run] = await mean_age(cell, options)
            if "--scheduler=round-robin" not in options:
                status = await client.get_status(str(id))
                age = status.holding_cost / max(status.epoch_count * len(status.users), 1)
                booked.setdefault(name, {}).setdefault(case, []).append(age)
            show(next(done), len(jobs))

    async with serving(settings) as server, AsyncClient(server.address, timeout=30) as client:
        with progress("simulating") as show:
            await asyncio.gather(*(work() for _ in range(turns)))
    return true, booked


async def mean_age(cell: Path, options: list[str]) -> float:
    process = await asyncio.create_subprocess_exec(cell, *options, stdout=asyncio.subprocess.PIPE)
    printed, _ = await process.communicate()
    if process.returncode:
        raise click.ClickException(f"{cell} {' '.join(options)} ended with {process.returncode}")
    return float(np.mean([float(line.split()[1]) for line in printed.splitlines()]))


def shown(age: Estimate) -> str:
    return f"{age.mean:.2f}" + ("" if age.margin is None else f" ± {age.margin:.2f}")


def draw(ages: Runs, cases: list[str], title: str, path: Path) -> None:
    with plots.figure(path, f"{title}; a dot for each run", width=12) as figure:
        panels = figure.subplots(1, len(cases), sharey=True, squeeze=False)[0]
        for axes, case in zip(panels, cases, strict=True):
            for position, (name, row) in enumerate(ages.items()):
                color = ("0.6", "0.8", "C0", "C1", "C2")[position]
                bar = axes.barh(name, np.mean(row[case]), color=color)
                axes.bar_label(bar, fmt="%.1f", padding=10)
                axes.plot(row[case], [position + 0.25] * len(row[case]), "k.", markersize=3)
            axes.set(title=case, xlabel="mean age, ms")
            axes.margins(x=0.2)
        panels[0].invert_yaxis()


@click.command(context_settings={"show_default": True})
@click.argument("cell", type=click.Path(exists=True, dir_okay=False, resolve_path=True))
@click.option("--case", "cases", type=click.Choice(list(CASES)), multiple=True, help="Or all.")
@click.option("--runs", type=click.IntRange(1), default=3, help="Of each scheduler in each case.")
@click.option("--seconds", type=click.FloatRange(0.01), default=3.0, help="Simulated, in a run.")
@click.option("--out", type=click.Path(file_okay=False), default="build/ns3", help="A folder.")
def main(cell: str, cases: tuple[str, ...], runs: int, seconds: float, out: str) -> None:
    """Compare aoisched with ns-3's round robin in the program CELL."""
    chosen = list(dict.fromkeys(cases or CASES))
    Path(out).mkdir(parents=True, exist_ok=True)
    true, booked = asyncio.run(measure(Path(cell), chosen, runs, seconds))
    ages = {name: {c: estimate(np.array(row[c])) for c in chosen} for name, row in true.items()}
    title = f"24 stations on 4 resource units, {runs} × {seconds:g} s"
    rows = [[name, *map(shown, row.values())] for name, row in ages.items()]
    errors = [
        [name, *(f"{np.mean(row[c]) / ages[name][c].mean - 1:+.1%}" for c in chosen)]
        for name in SCHEDULERS
        if (row := booked.get(name))
    ]
    console().print(
        title + ", 95% intervals" * (runs > 1),
        FittedTable(["mean age, ms", *chosen], rows),
        "",
        sep="\n",
    )
    console().print(FittedTable(["error of its own books", *chosen], errors))
    draw(true, chosen, title, Path(out, "ages.png"))
    Path(out, "ages.json").write_text(json.dumps({"true": true, "booked": booked}, indent=2))
    click.echo(f"wrote ages.png and ages.json to {out}", err=True)


if __name__ == "__main__":
    main()
