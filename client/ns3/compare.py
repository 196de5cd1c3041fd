"""Runs the examples under each scheduler, and shows the mean ages. `make ns3` calls it."""

import asyncio
import json
import os
from pathlib import Path

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import cases
import click
import figures
import numpy as np
from cases import CASES, CELL_CASES, LOAD_CASES, ROWS
from figures import Runs

from aoisched.cli.tables import FittedTable
from aoisched.cli.terminal import console, progress
from aoisched.client import AsyncClient
from aoisched.lab.trials import estimate
from aoisched.lab.workers import core_count
from aoisched.service.server import serving
from aoisched.service.settings import Settings

_MOST_RUNS = 20
_COLUMNS = 4

Pair = tuple[str, str]
"""A row and a case."""
Run = dict[str, list[float]]
"""As "ages" each station's mean, and as "booked" any cost an epoch by the service's books."""


class Bench:
    """Runs each command once, and remembers what came of it."""

    def __init__(self, cell: Path, seconds: float, keep: Path | None) -> None:
        self._programs = {"cell": cell, "udp": cell.with_name("udp")}
        self._seconds, self._keep = seconds, keep
        self._done = _kept(keep) if keep and keep.exists() else {}

    async def make(self, counts: dict[Pair, int], jobs: int) -> None:
        wanted = {
            self._command(pair, run): cases.uses_server(pair[0])
            for run in range(max(counts.values()))
            for pair, count in counts.items()
            if run < count
        }
        lines = [line for line in wanted if line not in self._done]
        waiting, before = iter(enumerate(lines)), len(self._done)
        settings = Settings(listen="127.0.0.1:0", metrics_listen="127.0.0.1:0", store="memory")

        async def work() -> None:
            for id, line in waiting:
                name, *options = line.split()
                options += [f"--server={server.address}", f"--id={id}"]
                run = {"ages": await _ages(self._programs[name], options), "booked": []}
                if wanted[line]:
                    status = await client.get_status(str(id))
                    run["booked"] = [status.holding_cost / max(status.epoch_count, 1)]
                self._done[line] = run
                if self._keep:
                    with self._keep.open("a") as kept:
                        print(json.dumps({line: run}), file=kept)
                show(len(self._done) - before, len(lines))

        async with serving(settings) as server, AsyncClient(server.address, timeout=30) as client:
            with progress("simulating") as show:
                await asyncio.gather(*(work() for _ in range(jobs)))

    def true(self, pair: Pair, count: int) -> list[float]:
        """By the packets' timestamps."""
        runs = self._runs(pair, count)
        return [float(np.average(run["ages"], weights=_weights(pair, run))) for run in runs]

    def booked(self, pair: Pair, count: int) -> list[float]:
        """By the service's own books."""
        runs = self._runs(pair, count)
        return [cost / sum(_weights(pair, run)) for run in runs for cost in run["booked"]]

    def _runs(self, pair: Pair, count: int) -> list[Run]:
        return [self._done[self._command(pair, run)] for run in range(count)]

    def _command(self, pair: Pair, run: int) -> str:
        words = cases.command(pair[0], CASES[pair[1]], self._seconds)
        return " ".join([*words, f"--RngRun={run + 1}"])


def _weights(pair: Pair, run: Run) -> list[int]:
    weights = CASES[pair[1]].weights
    return [weights[n % len(weights)] for n in range(len(run["ages"]))]


def _kept(path: Path) -> dict[str, Run]:
    try:
        entries = [json.loads(line) for line in path.read_text().splitlines() if line.strip()]
        return {
            line: {key: [*map(float, run[key])] for key in ("ages", "booked")}
            for entry in entries
            for line, run in entry.items()
        }
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise click.ClickException(f"{path} is not a file that --keep wrote: {error}") from None


async def _ages(program: Path, options: list[str]) -> list[float]:
    try:
        process = await asyncio.create_subprocess_exec(
            program, *options, stdout=asyncio.subprocess.PIPE
        )
    except OSError as error:
        raise click.ClickException(f"{program}: {error.strerror}") from None
    try:
        printed, _ = await process.communicate()
    except asyncio.CancelledError:
        process.kill()
        await process.wait()
        raise
    if process.returncode:
        raise click.ClickException(f"{program} {' '.join(options)} ended with {process.returncode}")
    return [float(line.split()[1]) for line in printed.splitlines()]


def is_vague(ages: list[float]) -> bool:
    """Whether the interval, from end to end, is wider than the mean."""
    mean, margin = estimate(np.array(ages))
    return margin is not None and 2 * margin > mean


def measure(bench: Bench, counts: dict[Pair, int], jobs: int) -> tuple[Runs, Runs]:
    asyncio.run(bench.make(counts, jobs))
    while vague := [
        pair for pair, n in counts.items() if n < _MOST_RUNS and is_vague(bench.true(pair, n))
    ]:
        counts |= {pair: counts[pair] + 1 for pair in vague}
        asyncio.run(bench.make(counts, jobs))
    true: Runs = {}
    booked: Runs = {}
    for (row, case), count in counts.items():
        true.setdefault(row, {})[case] = bench.true((row, case), count)
        # With UDP its books include the time before the ages count.
        if cases.uses_server(row) and case in CELL_CASES:
            booked.setdefault(row, {})[case] = bench.booked((row, case), count)
    return true, booked


def shown(ages: list[float]) -> str:
    mean, margin = estimate(np.array(ages))
    return f"{mean:.2f}" + ("" if margin is None else f" ± {margin:.2f} ({len(ages)})")


def print_table(corner: str, cells: dict[str, dict[str, str]], columns: list[str]) -> None:
    for first in range(0, len(columns), _COLUMNS):
        part = columns[first : first + _COLUMNS]
        rows = [
            [row, *(found.get(case, "") for case in part)]
            for row, found in cells.items()
            if found.keys() & part
        ]
        if rows:
            console().print(FittedTable([corner, *part], rows), "", sep="\n")


@click.command(context_settings={"show_default": True})
@click.argument("cell", type=click.Path(exists=True, dir_okay=False, resolve_path=True))
@click.option(
    "--case", "names", type=click.Choice([*CELL_CASES, "load"]), multiple=True, help="Or all."
)
@click.option("--row", "rows", type=click.Choice(ROWS), multiple=True, help="Or all.")
@click.option(
    "--runs", type=click.IntRange(1), help="The least, of a row in a case.  [default: 3; walking 5]"
)
@click.option("--seconds", type=click.FloatRange(0.01), default=3.0, help="Simulated, in a run.")
@click.option("--jobs", type=click.IntRange(1), help="Runs at once.  [default: the cores]")
@click.option(
    "--keep",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    help="A file that each run is added to. Those in it are not made again, whatever has changed.",
)
@click.option("--out", type=click.Path(file_okay=False), default="build/ns3", help="A folder.")
def main(
    cell: str,
    names: tuple[str, ...],
    rows: tuple[str, ...],
    runs: int | None,
    seconds: float,
    jobs: int | None,
    keep: Path | None,
    out: str,
) -> None:
    """Compare aoisched with round robin and EDCA, in the program CELL and the `udp` beside it."""
    in_cell = [name for name in dict.fromkeys(names or CELL_CASES) if name != "load"]
    in_udp = [*LOAD_CASES] if not names or "load" in names else []
    pairs = {
        (row, case): runs or CASES[case].runs
        for row in ROWS
        for case in in_cell + in_udp
        if row in (rows or ROWS) and row in CASES[case].rows
    }
    if not pairs:
        raise click.UsageError("none of these cases has any of these rows")
    for folder in (Path(out), *([keep.parent] if keep else [])):
        folder.mkdir(parents=True, exist_ok=True)
    true, booked = measure(Bench(Path(cell), seconds, keep), pairs, jobs or core_count())

    title = f"{cases.STATIONS} stations, runs of up to {seconds:g} s"
    console().print(title + "; 95% intervals, and how many runs" * (runs != 1))
    ages = {row: {c: shown(each) for c, each in found.items()} for row, found in true.items()}
    print_table("mean age, ms", ages, in_cell)
    print_table("with UDP, ms", ages, in_udp)
    errors = {
        row: {c: f"{np.mean(each) / np.mean(true[row][c]) - 1:+.1%}" for c, each in found.items()}
        for row, found in booked.items()
    }
    print_table("error of its own books", errors, in_cell)

    written = []
    if any(case in in_cell for _, case in pairs):
        figures.bars(true, in_cell, title, Path(out, "ages.png"))
        written.append("ages.png")
    if any(case in in_udp for _, case in pairs):
        figures.against_load(true, Path(out, "load.png"))
        written.append("load.png")
    # Programs read that row by this name too.
    alias = {"the same, polling all": true[cases.FAIR]} if cases.FAIR in true else {}
    Path(out, "ages.json").write_text(
        json.dumps({"true": true | alias, "booked": booked}, indent=2)
    )
    click.echo(f"wrote {', '.join(written)} and ages.json to {out}", err=True)


if __name__ == "__main__":
    main()
