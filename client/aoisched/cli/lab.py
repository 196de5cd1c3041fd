"""`aoisched evaluate`, `compare` and `reproduce`."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aoisched.cli import comparison_view, signals
from aoisched.cli.kernels import prepare_kernels
from aoisched.cli.options import takes_scenario
from aoisched.cli.tables import FittedTable
from aoisched.cli.terminal import console, progress
from aoisched.diagnosis.wording import number
from aoisched.sim import InputError, Scenario
from aoisched.sim.files import plain

if TYPE_CHECKING:
    from aoisched.lab import BudgetComparison, Comparison

_OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_DEFAULT_PLOT = Path("compare.png")
_BUDGET_STEPS = 7

_repeats = click.option(
    "--repeats", type=click.IntRange(1, 100_000), default=10, help="Runs of each policy."
)
_jobs = click.option("--jobs", type=click.IntRange(1), help="Processes.  [default: one a core]")


@click.command()
@takes_scenario(runs=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
def evaluate(scenario: Scenario, as_json: bool) -> None:
    """Compute the exact long-run costs with known rates, and the lower bound."""
    from aoisched import lab

    prepare_kernels()
    errors = console(stderr=True)
    with errors.status("solving"):
        found = lab.evaluate(scenario, on_note=errors.print)
    costs = found.costs | {"lower_bound": found.lower_bound}
    if as_json:
        click.echo(json.dumps(costs, indent=2))
        return
    best = costs.get("opt")
    rows = [
        [name.replace("_", " "), number(cost), *([f"{cost / best - 1:+.2%}"] if best else [])]
        for name, cost in sorted(costs.items(), key=lambda row: float(f"{row[1]:.8g}"))
    ]
    console().print(
        FittedTable(["policy", "cost per epoch", *(["against opt"] if best else [])], rows)
    )


@click.command()
@takes_scenario()
@click.option(
    "--policy",
    "-p",
    "policies",
    multiple=True,
    help="NAME[+ESTIMATOR][+blind][:UCB_SIGMA][@HALF_LIFE], or round-robin; give it once for each. "
    "The estimator `known` is told the true rates, and a blind policy that every answer was fresh."
    "  [default: the scenario's, idx-v-r, priced, priced+link, m-S, round-robin]",
)
@_repeats
@click.option("--window", metavar="FIRST:LAST", help="Count only these epochs.")
@click.option("--same-network", is_flag=True, help="Draw one network, and repeat only the luck.")
@click.option(
    "--budgets",
    metavar="A,B,…|LOW:HIGH",
    help="Show age against grants under each of these max_grant_share, and under none. It goes to "
    "the users that have one, or else to all.",
)
@click.option(
    "--users", "per_user", is_flag=True, help="Show each user's grants and ages under each policy."
)
@_jobs
@click.option("--plot", type=_OUTPUT, help=f"A PNG, SVG or PDF.  [default: {_DEFAULT_PLOT}]")
@click.option("--no-plot", is_flag=True, help="Draw none.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV in place of the table.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
def compare(
    scenario: Scenario,
    policies: tuple[str, ...],
    repeats: int,
    window: str | None,
    same_network: bool,
    budgets: str | None,
    per_user: bool,
    jobs: int | None,
    plot: Path | None,
    no_plot: bool,
    as_csv: bool,
    as_json: bool,
) -> None:
    """Simulate several policies with the same luck, and show their costs and grants."""
    from aoisched import lab
    from aoisched.lab import export, plots, workers

    if as_csv and as_json:
        raise click.UsageError("choose one of --csv and --json")
    if per_user and budgets is not None:
        raise click.UsageError("choose one of --users and --budgets")
    if plot and no_plot:
        raise click.UsageError("choose one of --plot and --no-plot")
    if plot:
        plots.require_matplotlib()
        if plot.suffix.lower() not in _PLOT_SUFFIXES or not plot.parent.is_dir():
            raise InputError(f"--plot {plot}: name a .png, .svg or .pdf in a folder that exists")
    run: Callable[..., Comparison | BudgetComparison] = partial(
        lab.compare, scenario, per_user=per_user
    )
    if budgets is not None:
        run = partial(lab.compare_budgets, scenario, _budgets(budgets))
    names, epochs = [name for listed in policies for name in listed.split(",")], _window(window)
    prepare_kernels()
    with progress("comparing") as show:
        found = run(
            names,
            repeats=repeats,
            window=epochs,
            same_network=same_network,
            processes=jobs or workers.core_count(),
            progress=show,
        )
    if as_csv and per_user and isinstance(found, lab.Comparison):
        click.echo(export.users_as_csv(found), nl=False)
    elif as_csv or as_json:
        click.echo((export.as_csv if as_csv else export.as_json)(found), nl=False)
    else:
        _print(found, per_user)
    if not no_plot and plots.has_matplotlib():
        with signals.held():
            if isinstance(found, lab.Comparison):
                plots.comparison(found, plot or _DEFAULT_PLOT)
            else:
                plots.budgets(found, plot or _DEFAULT_PLOT)
        click.echo(f"wrote {plain(str(plot or _DEFAULT_PLOT))}", err=True)
    elif not no_plot:
        click.echo("no plot: that needs the extra, pip install '.[lab]'", err=True)


def _print(found: "Comparison | BudgetComparison", per_user: bool) -> None:
    from aoisched.lab import Comparison

    out = console()
    out.print(plain(found.title), "", sep="\n")
    if isinstance(found, Comparison):
        out.print(comparison_view.costs(found))
        for result in found.results if per_user else ():
            out.print("", comparison_view.users(result, found.epoch_seconds), sep="\n")
    else:
        out.print(comparison_view.budgets(found))
    if found.notes:
        out.print("", *map(plain, found.notes), sep="\n")


def _window(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (ends := re.fullmatch(r"([0-9]{1,18}):([0-9]{1,18})", text)):
        raise InputError(f"--window is {text!r}; write FIRST:LAST, as in 2501:4000")
    return int(ends[1]), int(ends[2])


def _budgets(text: str) -> list[float]:
    with suppress(ValueError):
        if ":" not in text:
            return [*map(float, text.split(","))]
        low, high = map(float, text.split(":"))
        if 0 < low < high <= 1:
            steps = (n / (_BUDGET_STEPS - 1) for n in range(1, _BUDGET_STEPS - 1))
            return [low, *(float(f"{low ** (1 - s) * high**s:.2g}") for s in steps), high]
    raise InputError(
        f"--budgets is {text!r}; write shares from 0 to 1, as in 0.01,0.02,0.05, "
        "or a rising range above 0, as in 0.01:0.2"
    )


@click.command()
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="figures", help="A folder."
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Draws the networks and the luck.")
@_repeats
@_jobs
def reproduce(out: Path, seed: int, repeats: int, jobs: int | None) -> None:
    """Draw the paper's five result figures, and write their numbers."""
    from aoisched import lab
    from aoisched.lab.workers import core_count

    prepare_kernels()
    with progress("reproducing") as show:
        lab.reproduce(
            out, seed=seed, repeats=repeats, processes=jobs or core_count(), progress=show
        )
    click.echo(f"wrote five figures and results.json to {plain(str(out))}")
