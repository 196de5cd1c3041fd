"""A comparison of policies as tables."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from aoisched.cli.tables import FittedTable
from aoisched.diagnosis.wording import number, percent
from aoisched.sim.durations import time_text

if TYPE_CHECKING:
    from aoisched.lab import BudgetComparison, Comparison, Estimate, PolicyResult

_GRANTS = "grant share"
_LARGE = 10
"""A cost that is more than so many times another is given as a rough factor."""


def _shown(estimate: "Estimate | None", form: Callable[[float], str]) -> str:
    if estimate is None:
        return ""
    margin = "" if estimate.margin is None else f" ± {form(estimate.margin)}"
    return form(estimate.mean) + margin


def _factor(value: float) -> str:
    return f"{value:,.0f}×" if _LARGE <= value < 1e9 else f"{value:.3g}×"


def _ratio(estimate: "Estimate | None") -> str:
    is_large = estimate and estimate.mean >= _LARGE
    return _shown(estimate, _factor if is_large else "{:.4f}".format)


def _gap(estimate: "Estimate | None") -> str:
    if estimate and estimate.mean + 1 >= _LARGE:
        return _factor(estimate.mean + 1)
    return _shown(estimate, "{:.2%}".format)


def costs(found: "Comparison") -> FittedTable:
    results, seconds = found.results, found.epoch_seconds
    columns = {"policy": [result.policy for result in results]}
    if results[0].targeted:
        uses = [[user.target_use for user in result.targeted] for result in results]
        columns["targets met"] = [f"{sum(u <= 1 for u in own):,} of {len(own):,}" for own in uses]
        columns["worst use"] = [_factor(max(own)) for own in uses]
    if found.has_costs:
        columns["cost per epoch"] = [_shown(result.cost, number) for result in results]
        columns["against the first"] = ["1", *(_ratio(each.relative_cost) for each in results[1:])]
    if any(result.gap for result in results):
        columns["above the bound"] = [_gap(result.gap) for result in results]
    ages = [result.age.mean for result in results]
    columns["mean age"] = [time_text(age, seconds) if seconds else f"{age:,.1f}" for age in ages]
    columns[_GRANTS] = [f"{result.grant_share.mean:.4f}" for result in results]
    rows = [*zip(*columns.values(), strict=True)]
    if found.has_bound:
        rows.append(("lower bound", _shown(found.lower_bound, number), *[""] * (len(columns) - 2)))
    return FittedTable(columns, rows)


def users(result: "PolicyResult", epoch_seconds: float) -> FittedTable:
    """Those that are worst off against their targets come first."""
    time = partial(time_text, epoch_seconds=epoch_seconds)
    shown = sorted(result.users, key=lambda user: -user.target_use)
    columns = {
        result.policy: [user.id for user in shown],
        "grants": [f"{user.grant_count:,}" for user in shown],
        "delivered": [f"{user.delivery_count:,}" for user in shown],
        "mean age": [time(user.mean_age) for user in shown],
        "median": [time(user.age_percentiles.p50) for user in shown],
        "99%": [time(user.age_percentiles.p99) for user in shown],
        "99.9%": [time(user.age_percentiles.p999) for user in shown],
        "peak": [time(user.peak_age) for user in shown],
    }
    optional = {
        "late": [percent(u.late_share) if u.target and u.target.late_share else "" for u in shown],
        "target use": [_factor(user.target_use) if user.target else "" for user in shown],
    }
    columns |= {header: cells for header, cells in optional.items() if any(cells)}
    return FittedTable(columns, zip(*columns.values(), strict=True))


def budgets(found: "BudgetComparison") -> FittedTable:
    from aoisched.lab.plots import budget_name

    rows = [
        (
            result.policy,
            budget_name(result.budget),
            _shown(result.grant_share, "{:.4f}".format),
            _shown(result.age, "{:,.2f}".format),
            _shown(result.cost, number),
        )
        for result in found.results
    ]
    return FittedTable(["policy", "budget", _GRANTS, "mean age", "cost per epoch"], rows)
