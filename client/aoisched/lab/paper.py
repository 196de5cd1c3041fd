"""The experiments of Wu et al., run again."""

import json
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.core.formulas.index import index_table
from aoisched.lab import plots
from aoisched.lab.comparison import Comparison, compare
from aoisched.lab.evaluation import Evaluation, evaluate
from aoisched.lab.trials import estimate
from aoisched.lab.workers import run_jobs
from aoisched.sim import Scenario
from aoisched.sim.files import Progress
from aoisched.sim.scenario import scenario_from
from aoisched.sim.world import World

ONLINE_POLICIES = (
    *("idx-v-r", "idx-c-r", "idx-v-r:10", "idx-v-r:-10", "idx-v-r-q", "idx-v-r+empirical"),
    *("idx-v", "idx-c", "m-S", "m-T"),
)
_SCALING_USERS = (4, 10, 20, 30, 40)
_STAGES = 3 + len(_SCALING_USERS)


def paper_scenario(
    users: int, channels: int, seed: int, *, free: bool = False, epochs: int = 250
) -> Scenario:
    """The paper's random setting; `free` sets τ = 0."""
    data = {
        "epochs": epochs,
        "seed": seed,
        "users": [{"id": "user", "count": users, "holding_costs": {"kind": "random"}}],
        "channels": [
            {
                "id": "channel",
                "count": channels,
                "success_rate": [0.7, 0.9],
                "transmission_cost": 0 if free else [10, 20],
            }
        ],
    }
    return scenario_from(data, "paper", Path("paper"))


def threshold_lines(holding_costs: Sequence[float], rate: float) -> tuple[Floats, Floats]:
    """J_h(θ) and J_τ(θ) for θ = 1…S + 1, from the corrected stationary distribution d^θ."""
    last = len(holding_costs)
    thresholds, ages = np.arange(1, last + 1)[:, None], np.arange(1, last + 1)
    mass = (1 - rate) ** np.maximum(ages - thresholds, 0) / (thresholds - 1 + 1 / rate)
    mass[:, -1] /= rate
    frequencies = 1 / (rate * (ages - 1) + 1)
    return np.append(mass @ holding_costs, holding_costs[-1]), np.append(frequencies, 0)


def reproduce(
    folder: str | PathLike[str],
    *,
    seed: int = 0,
    repeats: int = 10,
    processes: int = 1,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Writes the five figures and results.json into the folder, and returns those results."""
    plots.require_matplotlib()
    out = Path(folder)
    out.mkdir(parents=True, exist_ok=True)
    stages = (_stage(progress, number) for number in range(_STAGES))
    results: dict[str, Any] = {"seed": seed, "repeats": repeats}

    world = World(paper_scenario(1, 1, seed), seed)
    costs, rate = world.users[0].holding_costs, world.rates.item()
    lines = threshold_lines(costs, rate)
    plots.thresholds(*lines, index_table(costs, rate, 0), rate, out / "thresholds.png")

    for name, free in (("offline-free", True), ("offline", False)):
        scenarios = [paper_scenario(3, 2, seed + r, free=free) for r in range(2 * repeats)]
        found = run_jobs([partial(evaluate, s) for s in scenarios], processes, next(stages))
        results[name] = summary = _offline_summary(found)
        title = "Known rates, 3 users, 2 channels, " + ("τ = 0" if free else "τ in 10–20")
        plots.offline(summary, title, out / f"{name}.png")

    def online(users: int, *, same_network: bool) -> Comparison:
        return compare(
            paper_scenario(users, users // 2, seed),
            ONLINE_POLICIES,
            repeats=repeats,
            same_network=same_network,
            processes=processes,
            progress=next(stages),
        )

    learning = online(10, same_network=True)
    results["learning"] = _online_summary(learning)
    plots.learning(learning, out / "learning.png")

    scaling = {users: online(users, same_network=False) for users in _SCALING_USERS}
    results["scaling"] = {str(users): _online_summary(found) for users, found in scaling.items()}
    plots.scaling(scaling, out / "scaling.png")

    (out / "results.json").write_text(json.dumps(results, indent=2) + "\n")
    return results


def _stage(progress: Progress | None, number: int) -> Progress | None:
    if progress is None:
        return None
    return lambda done, total: progress(100 * number + 100 * done // total, 100 * _STAGES)


def _offline_summary(found: list[Evaluation]) -> dict[str, dict[str, Any]]:
    rows = [each.costs | {"lower_bound": each.lower_bound} for each in found]
    costs = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {
        name: {
            "cost": estimate(own)._asdict(),
            "relative_cost": estimate(own / costs["opt"])._asdict(),
        }
        for name, own in costs.items()
    }


def _online_summary(comparison: Comparison) -> dict[str, dict[str, Any]]:
    return {
        result.policy: {
            "cost": result.cost._asdict(),
            "relative_cost": result.relative_cost and result.relative_cost._asdict(),
        }
        for result in comparison.results
    }
