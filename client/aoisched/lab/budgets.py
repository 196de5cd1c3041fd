"""Compares policies under each of several budgets, with the same random draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from aoisched.client._driver.budgets import BURST
from aoisched.lab.run import ROUND_ROBIN
from aoisched.lab.trials import Design, Estimate, estimate, title_of
from aoisched.lab.workers import run_jobs
from aoisched.sim import InputError, Scenario
from aoisched.sim.files import Progress, shown
from aoisched.sim.policies import policy_notation


@dataclass(frozen=True)
class BudgetResult:
    policy: str
    budget: float
    """The `max_grant_share`; 0 is no limit."""
    cost: Estimate
    """The whole network's mean cost per epoch."""
    age: Estimate
    grant_share: Estimate
    """`age` and `grant_share` are means over the users that have the budget."""


@dataclass(frozen=True)
class BudgetComparison:
    scenario: str
    seed: int
    repeats: int
    window: tuple[int, int]
    user_ids: list[str]
    """The users that have the budget."""
    results: list[BudgetResult]
    """Policy by policy, from the tightest budget to none."""
    notes: Sequence[str] = ()
    replayed: Sequence[str] = ()

    @property
    def title(self) -> str:
        return title_of(self.scenario, self.seed, self.repeats, self.window)


def compare_budgets(
    scenario: Scenario,
    budgets: Sequence[float],
    policies: Sequence[str] | None = None,
    *,
    repeats: int = 10,
    window: tuple[int, int] | None = None,
    same_network: bool = False,
    processes: int = 1,
    progress: Progress | None = None,
) -> BudgetComparison:
    """Runs `compare` once with each budget, and once with none.

    The budget replaces the `max_grant_share` of the users that have one. If none has, all get it.
    """
    if wrong := [budget for budget in budgets if not 0 <= budget <= 1]:
        raise InputError(f"a budget is a share of the epochs, from 0 to 1, not {shown(wrong[0])}")
    shares = [*sorted({float(budget) for budget in budgets} - {0.0}), 0.0]
    usual = policy_notation(scenario.policy), "priced+link", ROUND_ROBIN
    cases = list(product(dict.fromkeys(policies or usual), shares))
    window = window or (1, scenario.epochs)
    design = Design(scenario.epochs, scenario.seed, repeats, window, same_network)
    ids = [id for id, user in scenario.users.items() if user.max_grant_share] or [*scenario.users]
    limited = set(ids)
    watched = [position for position, id in enumerate(scenario.users) if id in limited]

    networks = {share: _with_budget(scenario, ids, share) for share in shares}
    jobs = [job for name, share in cases for job in design.trials(networks[share], name, watched)]
    figures = [(t.cost, t.age, t.grant_share) for t in run_jobs(jobs, processes, progress)]
    results = [
        BudgetResult(*case, *map(estimate, own.T))
        for case, own in zip(cases, np.reshape(figures, (len(cases), repeats, 3)), strict=True)
    ]
    whom = f"{len(ids):,} of the {len(scenario.users):,} users"
    notes = [
        f"The budget, the grants and the ages are of {whom}; the cost is of all.",
        f"A user may get {BURST:g} grants beyond its budget, which shows in a short run.",
    ]
    name = scenario.site or scenario.id
    return BudgetComparison(
        name, scenario.seed, repeats, window, ids, results, notes, scenario.notes
    )


def _with_budget(scenario: Scenario, ids: Sequence[str], share: float) -> Scenario:
    change = {"max_grant_share": share}
    limited = {id: scenario.users[id].model_copy(update=change) for id in ids}
    return replace(scenario, users=scenario.users | limited)
