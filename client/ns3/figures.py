"""The plots of `compare.py`."""

from pathlib import Path

import cases
import numpy as np

from aoisched.lab import plots

Runs = dict[str, dict[str, list[float]]]
"""Mean ages in milliseconds, by row and case."""

_COLORS = {
    cases.CHOSEN: "C6",
    cases.CHOSEN_PLANNED: "C5",
    cases.FAIR: "0.45",
    cases.STOCK: "0.75",
    cases.DEFAULT: "C9",
    cases.PRICED: "C0",
    cases.PLANNED: "C4",
    cases.EDCA: "C3",
    cases.EDCA_NEWEST: "C1",
    cases.FAIR_TUNED: "0.45",
    cases.PRICED_TUNED: "C0",
    cases.SENSOR: "C2",
}
_PANELS_ACROSS = 4


def bars(ages: Runs, chosen: list[str], title: str, path: Path) -> None:
    rows = [row for row in ages if ages[row].keys() & chosen]
    across = min(len(chosen), _PANELS_ACROSS)
    down = -(-len(chosen) // across)
    with plots.figure(path, f"{title}; a dot for each run", width=12) as figure:
        figure.set_figheight(0.6 + 3.2 * down)
        panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
        for axes, case in zip(panels, chosen, strict=False):
            for position, row in enumerate(rows):
                if runs := ages[row].get(case):
                    axes.barh(position, np.mean(runs), color=_COLORS.get(row, "C0"))
                    axes.plot(runs, [position] * len(runs), "k.", markersize=3)
                    label = f"  {np.mean(runs):.1f}"
                    axes.annotate(label, (max(runs), position), va="center", fontsize=9)
            axes.set(title=case, xlabel="mean age, ms")
            axes.margins(x=0.2)
        for axes in panels[len(chosen) :]:
            axes.set_visible(False)
        panels[0].set_yticks(range(len(rows)), rows)
        panels[0].invert_yaxis()


def against_load(ages: Runs, path: Path) -> None:
    loads = [cases.STATIONS * 1000 / period for period in cases.PERIODS_MS]
    title = f"{cases.STATIONS} UDP stations at 5 to 20 m; a dot for each run"
    with plots.figure(path, title, width=8) as figure:
        axes = figure.subplots()
        for row, found in ages.items():
            if not found.keys() >= cases.LOAD_CASES.keys():
                continue
            runs, color = [found[case] for case in cases.LOAD_CASES], _COLORS[row]
            dashes = ":" if row == cases.SENSOR else "-"
            axes.plot(loads, [np.mean(each) for each in runs], dashes, color=color, label=row)
            for load, each in zip(loads, runs, strict=True):
                axes.plot([load] * len(each), each, ".", color=color, markersize=4)
        axes.set(xscale="log", yscale="log", ylabel="mean age, ms")
        axes.set_xlabel("offered load: samples a second, and each station's period")
        labels = [
            f"{load:,.0f}\n{case}" for load, case in zip(loads, cases.LOAD_CASES, strict=True)
        ]
        axes.set_xticks(loads, labels)
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" * (f"{y:e}"[0] in "2357"))
        axes.legend()
