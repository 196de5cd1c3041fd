"""Simulated costs of several policies, on the same networks and with the same random draws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aoisched.core.arrays import Floats, Ints
from aoisched.lab.evaluation import bound_of
from aoisched.lab.freshness import UserResult, needed_epochs, pooled
from aoisched.lab.run import ROUND_ROBIN, problem_of
from aoisched.lab.trials import Design, Estimate, estimate, title_of
from aoisched.lab.workers import run_jobs
from aoisched.sim import Scenario
from aoisched.sim.files import Progress
from aoisched.sim.policies import policy_notation
from aoisched.sim.world import World

DEFAULT_POLICIES = ("idx-v-r", "priced", "priced+link", "m-S", ROUND_ROBIN)
_DEFAULTS_FOR_TARGETS = ("idx-v-r", "priced", "priced+link", ROUND_ROBIN)
_BOUND_MOMENTS = 24
_GUIDE_SLACK = 1.05
_UNMEASURED = Estimate(math.nan, None)
_FAST_CHANGING_RATES = "it needs rates that hold for a while, and these do not"


@dataclass(frozen=True)
class PolicyResult:
    policy: str
    cost: Estimate
    """The mean cost per epoch."""
    relative_cost: Estimate | None
    """As a multiple of the first policy's cost in the same repeat; None if that was ever 0."""
    gap: Estimate | None
    """The share by which the cost is above the same repeat's lower bound; None if that was 0,
    or if sensors keep every policy far from it."""
    costs: Floats
    """The cost per epoch in each repeat."""
    curves: Floats
    """(repeats, points): the cost per epoch in each stretch that ends at one of `curve_epochs`."""
    age: Estimate = _UNMEASURED
    """The mean age, over the users and the epochs in which they are present."""
    grant_share: Estimate = _UNMEASURED
    """The mean share of epochs in which a user is granted."""
    users: Sequence[UserResult] = ()
    """Each user's results over all repeats, if the scenario has targets or `per_user` is set."""

    @property
    def targeted(self) -> list[UserResult]:
        """The users that have a target, and were there."""
        return [user for user in self.users if user.target and user.epoch_count]


@dataclass(frozen=True)
class Comparison:
    scenario: str
    seed: int
    repeats: int
    window: tuple[int, int]
    """The first and last epoch that count."""
    results: list[PolicyResult]
    lower_bound: Estimate
    """Its mean is NaN where a bound would mean nothing."""
    bound_is_strict: bool
    """False if rates or users change: it is then a mean of bounds for frozen moments, a guide."""
    curve_epochs: Ints
    notes: Sequence[str] = ()
    """What a reader must know to judge the figures."""
    replayed: Sequence[str] = ()
    """What was read of the scenario's trace."""
    epoch_seconds: float = 0.0

    @property
    def has_costs(self) -> bool:
        """False if there are targets, and nothing else to compare."""
        return any(result.cost.mean or not result.targeted for result in self.results)

    @property
    def has_bound(self) -> bool:
        return not math.isnan(self.lower_bound.mean)

    @property
    def title(self) -> str:
        return title_of(self.scenario, self.seed, self.repeats, self.window)


def compare(
    scenario: Scenario,
    policies: Sequence[str] | None = None,
    *,
    repeats: int = 10,
    window: tuple[int, int] | None = None,
    same_network: bool = False,
    per_user: bool = False,
    processes: int = 1,
    progress: Progress | None = None,
) -> Comparison:
    """Repeat r has the seed `scenario.seed + r`, and a new network unless `same_network`.

    Policies are written NAME[+ESTIMATOR][+blind][:UCB_SIGMA][@HALF_LIFE]. With several
    `processes`, a script needs the usual `if __name__ == "__main__":`.
    """
    usual = _DEFAULTS_FOR_TARGETS if scenario.has_targets else DEFAULT_POLICIES
    names = list(dict.fromkeys(policies or [policy_notation(scenario.policy), *usual]))
    window = window or (1, scenario.epochs)
    per_user = per_user or scenario.has_targets
    design = Design(scenario.epochs, scenario.seed, repeats, window, same_network, per_user)
    jobs: list[Callable[[], Any]] = [job for name in names for job in design.trials(scenario, name)]
    if not (no_bound := _why_no_bound(scenario)):
        jobs += [partial(_bound, world, window) for world in design.worlds(scenario)]
    done = run_jobs(jobs, processes, progress)

    trials = [done[first : first + repeats] for first in range(0, len(names) * repeats, repeats)]
    costs = np.array([[trial.cost for trial in own] for own in trials])
    bounds = np.array(done[costs.size :])
    # If a trace changes quickly, holding one moment's rates for ever costs far more than the trace.
    if not no_bound and scenario.trace and bounds.mean() > _GUIDE_SLACK * costs.mean(axis=1).min():
        no_bound = _FAST_CHANGING_RATES
    has_gap = not no_bound and bounds.all() and not scenario.has_sensors
    results = [
        PolicyResult(
            name,
            estimate(own),
            estimate(own / costs[0]) if costs[0].all() else None,
            estimate(own / bounds - 1) if has_gap else None,
            own,
            np.array([trial.curve for trial in runs]),
            estimate(np.array([trial.age for trial in runs])),
            estimate(np.array([trial.grant_share for trial in runs])),
            pooled([trial.record for trial in runs if trial.record]),
        )
        for name, own, runs in zip(names, costs, trials, strict=True)
    ]
    return Comparison(
        scenario.site or scenario.id,
        scenario.seed,
        repeats,
        window,
        results,
        _UNMEASURED if no_bound else estimate(bounds),
        scenario.is_steady,
        np.array(design.curve_epochs),
        _notes(scenario, no_bound, window[1] - window[0] + 1),
        scenario.notes,
        scenario.epoch_seconds,
    )


def _why_no_bound(scenario: Scenario) -> str:
    if scenario.has_targets:
        return "it does not allow for targets"
    if scenario.has_memory:
        return "it takes losses to be independent, and these are not"
    if scenario.has_absences:
        return "it takes everyone to be able to send in every epoch"
    return _FAST_CHANGING_RATES if scenario.trace and scenario.trace.is_all_or_nothing else ""


def _notes(scenario: Scenario, no_bound: str, epochs: int) -> list[str]:
    notes = []
    if scenario.has_targets and epochs < (needed := needed_epochs([*scenario.targets.values()])):
        notes.append(f"A verdict on these targets needs {needed:,} epochs; see `aoisched check`.")
    if scenario.frame > 1 or scenario.lead:
        timing = f"Frames of {scenario.frame}, each planned {scenario.lead} epochs ahead."
        notes.append(timing if no_bound else f"{timing} The bound is for instant feedback.")
    if no_bound:
        notes.append(f"No bound is shown: {no_bound}.")
    elif scenario.has_sensors:
        notes.append("The bound takes all samples to be fresh, so no policy comes close to it.")
    elif not scenario.is_steady:
        notes.append("Rates or users change, so the bound is a guide: a mean over frozen moments.")
    return notes


def _bound(make_world: Callable[[], World], window: tuple[int, int]) -> float:
    world = make_world()
    if world.scenario.is_steady:
        return bound_of(problem_of(world)).cost
    first, last = window
    spread = (np.arange(_BOUND_MOMENTS) + 0.5) / _BOUND_MOMENTS
    moments = set((first + spread * (last - first + 1)).astype(int).tolist())
    known: dict[bytes, float] = {}
    bounds = []
    for epoch in range(1, max(moments) + 1):
        world.begin_epoch()
        if epoch in moments:
            if (state := world.rates.tobytes() + world.present.tobytes()) not in known:
                known[state] = bound_of(problem_of(world)).cost
            bounds.append(known[state])
        world.transmit([])
    return float(np.mean(bounds))
