"""Simulated costs of several policies, which all meet the same networks and the same luck."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from aoisched.client import Policy
from aoisched.core.arrays import Floats, Ints
from aoisched.lab.evaluation import bound_of
from aoisched.lab.run import BLIND, ROUND_ROBIN, checked_policy, play, problem_of
from aoisched.lab.workers import run_jobs
from aoisched.sim import InputError, Scenario
from aoisched.sim.files import Progress
from aoisched.sim.policies import policy_notation
from aoisched.sim.world import World

DEFAULT_POLICIES = ("idx-v-r", "priced", "priced+link", "m-S", ROUND_ROBIN)
_MOST_CURVE_POINTS = 500
_BOUND_MOMENTS = 24
_GUIDE_SLACK = 1.05


class Estimate(NamedTuple):
    """A mean over the repeats."""

    mean: float
    margin: float | None
    """Half the width of its 95% confidence interval; None with a single repeat."""


@dataclass(frozen=True)
class PolicyResult:
    policy: str
    cost: Estimate
    """Per epoch."""
    relative_cost: Estimate | None
    """As a multiple of the first policy's cost in the same repeat; None if that was ever 0."""
    gap: Estimate | None
    """The share by which the cost is above the same repeat's lower bound; None if that was 0,
    or if sensors keep every policy far from it."""
    costs: Floats
    """One for each repeat."""
    curves: Floats
    """(repeats, points): the cost per epoch in each stretch that ends at one of `curve_epochs`."""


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

    @property
    def has_bound(self) -> bool:
        return not math.isnan(self.lower_bound.mean)

    @property
    def title(self) -> str:
        first, last = self.window
        runs = f"{self.repeats} repeats" if self.repeats > 1 else "one run"
        title = f"{self.scenario}: epochs {first:,} to {last:,}, {runs} from seed {self.seed}"
        return title + ", 95% intervals" * (self.repeats > 1)


def compare(
    scenario: Scenario,
    policies: Sequence[str] | None = None,
    *,
    repeats: int = 10,
    window: tuple[int, int] | None = None,
    same_network: bool = False,
    processes: int = 1,
    progress: Progress | None = None,
) -> Comparison:
    """Repeat r has the seed `scenario.seed + r`, and a new network unless `same_network`.

    Policies are written NAME[+ESTIMATOR][+blind][:UCB_SIGMA][@HALF_LIFE]. With several
    `processes`, a script needs the usual `if __name__ == "__main__":`.
    """
    names = list(dict.fromkeys(policies or [policy_notation(scenario.policy), *DEFAULT_POLICIES]))
    parsed = [(checked_policy(name), BLIND in name) for name in names]
    first, last = window = window or (1, scenario.epochs)
    if not 1 <= first <= last <= scenario.epochs:
        raise InputError(f"the window {first}:{last} must lie within 1:{scenario.epochs}")
    if repeats < 1:
        raise InputError(f"repeats is {repeats}; it must be at least 1")
    stride = math.ceil(scenario.epochs / _MOST_CURVE_POINTS)
    curve_epochs = np.append(np.arange(stride, scenario.epochs, stride), scenario.epochs)
    marks = [first - 1, last, *curve_epochs.tolist()]

    jobs: list[Callable[[], Floats]] = []
    for repeat in range(repeats):
        seed = scenario.seed + repeat
        world = partial(World, scenario, seed, scenario.seed if same_network else seed)
        jobs += [partial(_totals, world, *policy, marks) for policy in parsed]
        jobs.append(partial(_bound, world, window))
    done = run_jobs(jobs, processes, progress)

    per_repeat = len(names) + 1
    bounds = np.concatenate(done[len(names) :: per_repeat])
    totals = np.array([done[position::per_repeat] for position in range(len(names))])
    costs = (totals[..., 1] - totals[..., 0]) / (last - first + 1)
    curves = np.diff(totals[..., 2:], prepend=0) / np.diff(curve_epochs, prepend=0)
    # A frozen moment of a trace that changes quickly is far worse than the trace itself.
    has_bound = not scenario.trace or bounds.mean() <= _GUIDE_SLACK * costs.mean(axis=1).min()
    has_gap = has_bound and bounds.all() and not scenario.has_sensors
    results = [
        PolicyResult(
            name,
            estimate(own),
            estimate(own / costs[0]) if costs[0].all() else None,
            estimate(own / bounds - 1) if has_gap else None,
            own,
            curve,
        )
        for name, own, curve in zip(names, costs, curves, strict=True)
    ]
    strict = scenario.is_steady
    return Comparison(
        scenario.site or scenario.id,
        scenario.seed,
        repeats,
        window,
        results,
        estimate(bounds) if has_bound else Estimate(math.nan, None),
        strict,
        curve_epochs,
        _notes(scenario, has_bound),
        scenario.notes,
    )


def _notes(scenario: Scenario, has_bound: bool) -> list[str]:
    notes = []
    if scenario.frame > 1 or scenario.lead:
        notes.append(
            f"Frames of {scenario.frame}, each planned {scenario.lead} epochs ahead. "
            "The bound is for instant feedback."
        )
    if not has_bound:
        notes.append("No bound is shown: it needs rates that hold for a while, and these do not.")
    elif scenario.has_sensors:
        notes.append("The bound takes all samples to be fresh, so no policy comes close to it.")
    elif not scenario.is_steady:
        notes.append("Rates or users change, so the bound is a guide: a mean over frozen moments.")
    return notes


def estimate(samples: Floats) -> Estimate:
    """The mean, with Student's interval."""
    count, scale = len(samples), float(np.abs(samples).max()) or 1.0
    if count < 2:
        return Estimate(float(samples.mean()), None)
    # Scaled, as costs can be too large to square.
    deviation = scale * (samples / scale).std(ddof=1)
    margin = stdtrit(count - 1, 0.975) * deviation / math.sqrt(count)
    return Estimate(float(samples.mean()), float(margin))


def _totals(
    make_world: Callable[[], World], policy: Policy, blind: bool, marks: list[int]
) -> Floats:
    """The cost so far at the end of each marked epoch."""
    world, totals = make_world(), dict.fromkeys(marks, 0.0)
    for epoch, _ in enumerate(play(world, policy, max(marks), blind), start=1):
        if epoch in totals:
            totals[epoch] = world.books.total_cost
    return np.array([totals[mark] for mark in marks])


def _bound(make_world: Callable[[], World], window: tuple[int, int]) -> Floats:
    world = make_world()
    if world.scenario.trace and world.scenario.trace.is_all_or_nothing:
        return np.array([math.nan])
    if world.scenario.is_steady:
        return np.array([bound_of(problem_of(world)).cost])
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
    return np.array([np.mean(bounds)])
