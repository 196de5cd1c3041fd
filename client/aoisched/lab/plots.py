"""The lab's figures. Matplotlib is an extra, so it is imported only when one is drawn."""

import importlib.util
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.lab.budgets import BudgetComparison, BudgetResult
from aoisched.lab.comparison import Comparison
from aoisched.lab.trials import Estimate
from aoisched.sim import InputError
from aoisched.sim.files import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

_COST = "cost per epoch"
_DASHES = ("-", "--", ":", "-.")
_SMOOTHED_POINTS = 100
_LABELS_APART = 1.15
_WIDE_SPREAD = 10
"""Figures that differ by a greater factor go on a logarithmic axis."""
_LEAST_USE = 0.01


def has_matplotlib() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def require_matplotlib() -> None:
    if not has_matplotlib():
        raise InputError("plots need the extra: pip install '.[lab]'")


@contextmanager
def figure(path: Path, title: str, width: float = 7) -> Iterator["Figure"]:
    require_matplotlib()
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    style: Any = {
        "text.parse_math": False,  # A $ in a name is a $.
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
    }
    with rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawn = Figure(figsize=(width, 4), dpi=110, layout="constrained")
        drawn.suptitle(title)
        yield drawn
        drawn.savefig(path)


def _style(position: int) -> dict[str, Any]:
    return {"color": f"C{position % 10}", "linestyle": _DASHES[position % len(_DASHES)]}


def comparison(found: Comparison, path: Path) -> None:
    title = "\n".join(map(plain, [found.title, *found.replayed[:1]]))
    panels = [(_target_uses, 3)] if found.results[0].targeted else []
    panels += [(_paired_ratios, 2), (_cost_curves, 3)] if found.has_costs else []
    with figure(path, title, width=4 + 4 * len(panels)) as drawn:
        widths = [width for _, width in panels]
        [row] = drawn.subplots(1, len(panels), width_ratios=widths, squeeze=False)
        for (draw, _), axes in zip(panels, row, strict=True):
            draw(found, axes)
        if found.has_costs:
            drawn.legend(loc="outside right center")


def _is_wide(values: Sequence[float]) -> bool:
    return max(values) > _WIDE_SPREAD * min(values)


def _in_plain_numbers(axis: "Axis") -> None:
    """A logarithmic axis would label its ticks in mathematical text, which is turned off."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def _name_the_policies(found: Comparison, axes: "Axes") -> None:
    axes.set_yticks(range(len(found.results)), [result.policy for result in found.results])
    axes.set_ylim(len(found.results) - 0.5, -0.7)


def _target_uses(found: Comparison, axes: "Axes") -> None:
    """A dot for each user. One that was never late would have no place on a logarithmic axis."""
    for position, result in enumerate(found.results):
        uses = np.maximum([user.target_use for user in result.targeted], _LEAST_USE)
        heights = position + np.linspace(-0.25, 0.25, len(uses) + 2)[1:-1]
        axes.scatter(uses, heights, 14, _style(position)["color"], alpha=0.7, linewidths=0)
    axes.axvline(1, color="black", linestyle=":")
    _name_the_policies(found, axes)
    axes.set(xscale="log", xlabel="each user's use of its target (above 1 it is missed)")
    axes.set_xlim(min(axes.get_xlim()[0], 0.09), max(axes.get_xlim()[1], 11))
    _in_plain_numbers(axes.xaxis)


def _cost_curves(found: Comparison, axes: "Axes") -> None:
    stretches = min(_SMOOTHED_POINTS, len(found.curve_epochs))
    ends = [part[-1] for part in np.array_split(found.curve_epochs, stretches)]
    for position, result in enumerate(found.results):
        means = [part.mean() for part in np.array_split(result.curves.mean(axis=0), stretches)]
        axes.plot(ends, means, label=result.policy, color=_style(position)["color"])
    if found.window != (1, found.curve_epochs[-1]):
        axes.axvspan(*found.window, color="0.9", label="the epochs that count", zorder=0)
    axes.set(xlabel="epoch", ylabel=_COST)
    if _is_wide(costs := [result.cost.mean for result in found.results]):
        # Linear near 0, because many stretches cost nothing under deadlines.
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(min(filter(None, costs)))))
        axes.set_ylim(bottom=0)
        _in_plain_numbers(axes.yaxis)


def _paired_ratios(found: Comparison, axes: "Axes") -> None:
    """Draws cost ratios. They vary far less than costs, as a repeat's policies share a network."""
    first, shown = found.results[0], [each.relative_cost or each.cost for each in found.results]
    means = [each.mean for each in shown]
    is_logarithmic = _is_wide(means) and min(means) > 0
    for position, (mean, margin) in enumerate(shown):
        color = _style(position)["color"]
        # An interval that reaches 0 would have no end on a logarithmic axis.
        bar = [[min(margin, 0.9 * mean)], [margin]] if margin and is_logarithmic else margin
        axes.errorbar(mean, position, xerr=bar, fmt="o", color=color, capsize=4)
        digits = 3 if mean < 10 else int(mean < 100)
        text = f"{mean:,.{digits}f}" + (f" ± {margin:,.{digits}f}" if margin else "")
        axes.annotate(text, (mean, position), (0, 7), textcoords="offset points", ha="center")
    if first.relative_cost:
        axes.axvline(1, color="0.8", zorder=0)
    if first.relative_cost and first.gap and first.gap.mean < _WIDE_SPREAD:
        label = "lower bound" if found.bound_is_strict else "lower bound (a guide)"
        axes.axvline(1 / (1 + first.gap.mean), color="black", linestyle=":", label=label)
    _name_the_policies(found, axes)
    what = f"cost against {first.policy} ({first.cost.mean:.4g} an epoch)"
    axes.set_xlabel(what if first.relative_cost else _COST)
    if is_logarithmic:
        axes.set_xscale("log")
        _in_plain_numbers(axes.xaxis)
    axes.margins(x=0.2)


def budgets(found: BudgetComparison, path: Path) -> None:
    title = "\n".join(map(plain, [found.title, *found.replayed[:1], found.notes[0]]))
    policies = list(dict.fromkeys(result.policy for result in found.results))
    with figure(path, title, width=12) as drawn:
        ages, costs = drawn.subplots(1, 2, width_ratios=[3, 2])
        for position, policy in enumerate(policies):
            own = [result for result in found.results if result.policy == policy]
            style = _style(position) | {"marker": "o", "markersize": 4, "capsize": 2}
            shares, steps = [result.grant_share.mean for result in own], range(len(own))
            ages.errorbar(shares, *_bars([result.age for result in own]), label=policy, **style)
            costs.errorbar(steps, *_bars([result.cost for result in own]), **style)
            costs.set_xticks(steps, [budget_name(result.budget) for result in own])
        ages.set(xlabel="grant share (labels: the budget)", ylabel="mean age")
        if all(result.grant_share.mean for result in found.results):
            ages.set_xscale("log")
            ages.xaxis.set_major_locator(_round_numbers())
            ages.xaxis.set_major_formatter("{x:g}")
            ages.tick_params(axis="x", which="minor", labelbottom=False)
        ages.margins(0.1)
        _label_budgets([result for result in found.results if result.policy == policies[0]], ages)
        costs.set(xlabel="budget (max_grant_share)", ylabel=f"{_COST}, of all users")
        drawn.legend(loc="outside right center")


def budget_name(budget: float) -> str:
    return f"{budget:g}" if budget else "none"


def _bars(estimates: Sequence[Estimate]) -> tuple[list[float], list[float]]:
    return [each.mean for each in estimates], [each.margin or 0 for each in estimates]


def _round_numbers() -> "LogLocator":
    from matplotlib.ticker import LogLocator

    return LogLocator(subs=(1, 2, 5))


def _label_budgets(results: Sequence[BudgetResult], axes: "Axes") -> None:
    """Budgets that are not used up crowd at one spot, where only the tightest is named."""
    named = -1.0
    for result in results:
        if (share := result.grant_share.mean) > _LABELS_APART * named:
            named, text = share, budget_name(result.budget)
            axes.annotate(
                text,
                (share, result.age.mean),
                (-3, -12),
                textcoords="offset points",
                ha="right",
                color="C0",
            )


def thresholds(holding: Floats, sending: Floats, indices: Floats, rate: float, path: Path) -> None:
    with figure(path, f"One user under threshold policies (ρ = {rate:.2f}, τ = 0)") as drawn:
        axes = drawn.subplots()
        charges = np.union1d([0, 1.15 * indices.max()], indices)
        costs = holding[:, None] + sending[:, None] * charges
        lines = axes.plot(charges, costs.T, color="0.7", linewidth=0.8)
        lines[0].set_label("J(θ, λ) for θ = 1…S + 1")
        axes.plot(charges, costs.min(axis=0), linewidth=2, label="the least of them")
        corners = holding[:-1] + sending[:-1] * indices
        axes.plot(indices, corners, "o", color="C3", markersize=4, label="λ = ν(θ)")
        axes.set(xlabel="virtual cost λ", ylabel=_COST, xlim=(0, charges[-1]))
        axes.set(ylim=(0, 1.4 * holding[-1]))
        axes.legend(loc="lower right")


def offline(summary: Mapping[str, Any], title: str, path: Path) -> None:
    with figure(path, title) as drawn:
        axes = drawn.subplots()
        for name, row in summary.items():
            color = {"opt": "C2", "lower_bound": "0.6"}.get(name, "C0")
            bar = axes.bar(name.replace("_", "\n"), row["cost"]["mean"], color=color)
            excess = row["relative_cost"]["mean"] - 1
            axes.bar_label(bar, [f"{excess:+.1%}" if name != "opt" else ""])
        axes.set(ylabel=f"exact {_COST}, mean over networks", xlabel="labels: against the optimum")
        axes.margins(y=0.1)


def learning(found: Comparison, path: Path) -> None:
    title = "Learning the rates: 10 users, 5 channels; mean and standard deviation"
    with figure(path, title, width=11) as drawn:
        whole, close = drawn.subplots(1, 2)
        finals = []
        for position, result in enumerate(found.results):
            averages = result.curves.cumsum(axis=1) / found.curve_epochs
            mean, deviation = averages.mean(axis=0), averages.std(axis=0)
            style = _style(position)
            whole.plot(found.curve_epochs, mean, label=result.policy, **style)
            close.plot(found.curve_epochs, mean, **style)
            band = mean - deviation, mean + deviation
            whole.fill_between(found.curve_epochs, *band, color=style["color"], alpha=0.12)
            finals.append(mean[-1])
        whole.set(xlabel="epoch", ylabel=f"{_COST} so far")
        close.set(xlabel="epoch", title="close-up", ylim=(0.97 * min(finals), 1.05 * min(finals)))
        drawn.legend(loc="outside right center")


def scaling(found: Mapping[int, Comparison], path: Path) -> None:
    with figure(path, "Scaling with two users to a channel, over 250 epochs", width=11) as drawn:
        costs, ratios = drawn.subplots(1, 2)
        table = np.array([[result.cost.mean for result in each.results] for each in found.values()])
        for position, result in enumerate(next(iter(found.values())).results):
            style = _style(position) | {"marker": "."}
            costs.plot(list(found), table[:, position], label=result.policy, **style)
            ratios.plot(list(found), table[:, position] / table[:, 0], **style)
        costs.set(xlabel="users", ylabel=_COST)
        ratios.set(xlabel="users", ylabel="cost relative to idx-v-r")
        drawn.legend(loc="outside right center")
