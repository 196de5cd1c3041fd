"""A comparison as JSON or CSV."""

import csv
import io
import json
import re
from dataclasses import asdict
from typing import Any

from aoisched.lab.budgets import BudgetComparison, BudgetResult
from aoisched.lab.comparison import Comparison, PolicyResult
from aoisched.lab.trials import Estimate
from aoisched.sim.files import plain


def as_json(found: Comparison | BudgetComparison) -> str:
    document: dict[str, Any] = {
        "scenario": found.scenario,
        "seed": found.seed,
        "repeats": found.repeats,
        "window": found.window,
    }
    if isinstance(found, Comparison):
        bound = found.lower_bound._asdict()
        document["lower_bound"] = bound if found.has_bound else dict.fromkeys(bound)
        document["bound_is_strict"] = found.bound_is_strict
        rows = [_entries(each) | {"costs": each.costs.tolist()} for each in found.results]
        for row, each in zip(rows, found.results, strict=True):
            row |= {"users": [*map(asdict, each.users)]} if each.users else {}
    else:
        document["user_ids"] = found.user_ids
        rows = [{"budget": each.budget} | _entries(each) for each in found.results]
    document |= {"notes": [*found.replayed, *found.notes], "results": rows}
    return json.dumps(document, indent=2) + "\n"


def _entries(result: PolicyResult | BudgetResult) -> dict[str, Any]:
    names = "cost", "relative_cost", "gap", "age", "grant_share"
    estimates = {name: getattr(result, name) for name in names if hasattr(result, name)}
    return {"policy": result.policy} | {name: e and e._asdict() for name, e in estimates.items()}


def as_csv(found: Comparison | BudgetComparison) -> str:
    rows = []
    for result in found.results:
        row: dict[str, Any] = {"scenario": _inert(found.scenario), "policy": _inert(result.policy)}
        if isinstance(result, BudgetResult):
            row["budget"] = result.budget
        row |= _columns("cost", result.cost)
        if isinstance(found, Comparison) and isinstance(result, PolicyResult):
            row |= _columns("relative_cost", result.relative_cost) | _columns("gap", result.gap)
            row |= _columns("lower_bound", found.lower_bound if found.has_bound else None)
        row |= _columns("age", result.age) | _columns("grant_share", result.grant_share)
        if isinstance(result, PolicyResult) and (uses := [u.target_use for u in result.targeted]):
            row |= {"targets_missed": sum(use > 1 for use in uses), "worst_target_use": max(uses)}
        rows.append(row)
    return _csv(rows)


def users_as_csv(found: Comparison) -> str:
    """A row for each policy and user. Ages are in epochs."""
    rows = []
    for result in found.results:
        for user in result.users:
            figures = {k: v for k, v in vars(user).items() if isinstance(v, int | float)}
            names = {"scenario": found.scenario, "policy": result.policy, "user": user.id}
            rows.append(
                {key: _inert(name) for key, name in names.items()}
                | figures
                | {f"age_{name}": age for name, age in vars(user.age_percentiles).items()}
                | {"target_use": user.target_use if user.target else None}
            )
    return _csv(rows) if rows else ""


def _csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _columns(name: str, estimate: Estimate | None) -> dict[str, Any]:
    return {name: estimate and estimate.mean, f"{name}_margin": estimate and estimate.margin}


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, and may start one after a ";"."""
    return re.sub(r"(^|;)(?=[ \"]*[-=+@－＝＋＠])", r"\1'", plain(text))
