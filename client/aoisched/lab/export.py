"""A comparison as JSON or CSV."""

import csv
import io
import json
import re
from typing import Any

from aoisched.lab.comparison import Comparison, Estimate
from aoisched.sim.files import plain


def as_json(comparison: Comparison) -> str:
    document = {
        "scenario": comparison.scenario,
        "seed": comparison.seed,
        "repeats": comparison.repeats,
        "window": comparison.window,
        "lower_bound": comparison.lower_bound._asdict()
        if comparison.has_bound
        else dict.fromkeys(Estimate._fields),
        "bound_is_strict": comparison.bound_is_strict,
        "notes": [*comparison.replayed, *comparison.notes],
        "results": [
            {
                "policy": result.policy,
                "cost": result.cost._asdict(),
                "relative_cost": result.relative_cost and result.relative_cost._asdict(),
                "gap": result.gap and result.gap._asdict(),
                "costs": result.costs.tolist(),
            }
            for result in comparison.results
        ],
    }
    return json.dumps(document, indent=2) + "\n"


def as_csv(comparison: Comparison) -> str:
    rows = [
        {
            "scenario": _inert(comparison.scenario),
            "policy": _inert(result.policy),
            **_columns("cost", result.cost),
            **_columns("relative_cost", result.relative_cost),
            **_columns("gap", result.gap),
            **_columns("lower_bound", comparison.lower_bound if comparison.has_bound else None),
        }
        for result in comparison.results
    ]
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
