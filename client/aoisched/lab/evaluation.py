"""Exact long-run costs for one network with known rates, and its lower bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from aoisched.core.formulas.bound import Bound, lower_bound
from aoisched.lab.optimum import NotConvergedError, Problem, optimal_cost
from aoisched.lab.policy_cost import RULES, policy_cost
from aoisched.lab.run import problem_of
from aoisched.sim import InputError, Scenario
from aoisched.sim.world import World

MAX_STATES = 2_000_000
MAX_ACTIONS = 20_000
MAX_STATE_ACTIONS = 200_000_000
MAX_USERS = 24
_BOUND_SECONDS = 30


@dataclass(frozen=True)
class Evaluation:
    costs: dict[str, float]
    """The cost by policy, with the optimum as "opt". Empty with budgets or too many states."""
    lower_bound: float
    notes: list[str]
    """Why something is missing."""


def evaluate(scenario: Scenario, *, on_note: Callable[[str], None] | None = None) -> Evaluation:
    """Evaluates the network that the seed draws. `on_note` gets each note as it arises."""
    if need := _unmet_need(scenario):
        raise InputError(f"{scenario.id}: exact costs need {need}; use compare")
    problem = problem_of(World(scenario, scenario.seed))
    costs: dict[str, float] = {}
    notes: list[str] = []

    def note(text: str) -> None:
        notes.append(text)
        if on_note:
            on_note(text)

    solvers: dict[str, Callable[[], float]] = {"opt": partial(optimal_cost, problem)}
    solvers |= {name: partial(policy_cost, problem, name) for name in RULES}
    if scenario.has_budgets:
        note("exact costs cannot allow for max_grant_share; only the lower bound is given")
    elif excess := _excess(problem):
        note(f"too large for exact costs: {excess}; only the lower bound is given")
    elif not len(problem.tables):
        costs = dict.fromkeys(solvers, 0.0)
    else:
        for name, solve in solvers.items():
            try:
                costs[name] = solve()
            except NotConvergedError:
                note(f"{name} is left out: its chain mixes too slowly for an exact cost")
    bound = bound_of(problem)
    if not bound.converged:
        note("the search for the lower bound was cut short; it holds, but could be higher")
    return Evaluation(costs, bound.cost, notes)


def _unmet_need(scenario: Scenario) -> str:
    if scenario.has_targets:
        return "holding costs alone, with no targets"
    if scenario.has_memory:
        return "independent losses, with no fading and no bursts"
    if scenario.has_absences:
        return "everyone to be able to send in every epoch, with no absences"
    if not scenario.is_steady:
        return "rates and users that do not change"
    if scenario.has_sensors or scenario.frame > 1 or scenario.lead:
        return "fresh samples and instant feedback"
    return ""


def bound_of(problem: Problem) -> Bound:
    return lower_bound(**problem._asdict(), seconds=_BOUND_SECONDS)


def _excess(problem: Problem) -> str:
    if (states := problem.state_count) > MAX_STATES:
        return f"{_rough(states)} states are past the limit of {MAX_STATES:,}"
    if len(problem.tables) > MAX_USERS:
        return f"{len(problem.tables):,} users are past the limit of {MAX_USERS}"
    if (actions := problem.action_count) > MAX_ACTIONS:
        least = "at least " if problem.blocks else ""
        return f"{least}{_rough(actions)} actions are past the limit of {MAX_ACTIONS:,}"
    if states * actions > MAX_STATE_ACTIONS:
        return (
            f"{states:,} states × {actions:,} actions are past the limit of {MAX_STATE_ACTIONS:,}"
        )
    return ""


def _rough(count: int) -> str:
    return f"{count:,}" if count < 10**12 else f"about 1e{math.log10(count):.0f}"
