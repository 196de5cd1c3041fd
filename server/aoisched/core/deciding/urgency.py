"""Age targets: how urgent each user is, and who gives way.

With θ and g from `formulas.thresholds`, a user at the age s has the urgency

    μ·(s/θ)²                          for a mean age
    μ·(s/θ)·(1 − ρ)^((θ − s)/g)       for a deadline, which is the index of a step cost

and is *due* from 1 on. For a mean, s is the expected age that a poll takes off. For a deadline,
each grant on the air takes g off s, as it lowers the chance of a miss by the factor 1 − ρ.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from aoisched.core.arrays import Floats
from aoisched.core.deciding.forecast import REMEMBERED_GRANTS
from aoisched.core.deciding.look_ahead import LookAhead, Present
from aoisched.core.deciding.targets import LATE_AIM, MEAN_AIM, TargetModel, success_rate
from aoisched.core.formulas.selection import Pairs
from aoisched.core.formulas.thresholds import for_deadline, for_mean
from aoisched.jit import allocating_routine, routine

MOST_LOAD = 0.97
"""The share of the capacity that targets can be promised."""
MOST_EFFORT = 4.0
"""However its multiplier grows, a user is due at most so many times as often as at first."""
_LEAST_SPACING = 0.75
"""A target that needs its tries closer together cannot be met, even with no margin."""
_LAST_PLACE = 1e-6

AIM = np.dtype(
    [
        ("deadline_age", "f8"),  # θ, or 0 without a deadline.
        ("spacing", "f8"),  # g.
        ("slope", "f8"),  # −ln(1 − ρ)/g.
        ("latest", "f8"),  # The age past which it gets no more urgent.
        ("born", "f8"),  # The `wait` at which its s for the deadline was 0.
        ("mean_age", "f8"),  # θ for the mean, or 0 without one.
        ("load", "f8"),  # The grants that it needs in an epoch.
        ("earliest", "f8"),  # The share of θ before which it is never due.
        ("gives_way", "?"),
    ]
)
Aims = Annotated[NDArray[Any], AIM, 1]


@allocating_routine
def take_aim(targets: TargetModel, present: Present, shares: Floats, last_wait: int) -> Aims:
    """`shares` has each user's `max_grant_share`. The call decides epochs up to `last_wait`."""
    aims: Aims = np.zeros(len(targets.users), AIM)
    pace = present.outages.totals[0].pace
    feedback = max(last_wait + 1, pace)
    for n, aim in enumerate(aims):
        rate, spacing = success_rate(targets.users[n]) * present.carried_out, np.inf
        if targets.max_ages[n]:
            deadline = float(targets.max_ages[n])
            found = for_deadline(deadline, LATE_AIM * targets.late_shares[n], rate, feedback)
            aim.deadline_age, aim.latest = found.age, max(found.age, deadline)
            aim.spacing, aim.slope = found.spacing, -math.log1p(-rate) / found.spacing
            aim.born, aim.load, spacing = -present.ages[n], 1 / (rate * found.cycle), found.spacing
        if targets.mean_ages[n]:
            found = for_mean(MEAN_AIM * targets.mean_ages[n], rate, feedback)
            # Where tries are evenly spaced, the expected age at each is the whole cycle.
            aim.mean_age = found.age + (found.cycle - found.age) * found.spacing / found.age
            aim.load, spacing = max(aim.load, 1 / (rate * found.cycle)), min(spacing, found.spacing)
        aim.gives_way = spacing < pace * _LEAST_SPACING or present.outages.polls[n].is_absent
        aim.load = min(aim.load, 1 / pace, shares[n] if shares[n] else 1.0)
    _admit(aims, MOST_LOAD * present.carried_out * len(aims) / present.round / pace)
    return aims


@routine
def _admit(aims: Aims, capacity: float) -> None:
    """The targets that need most give way, until the rest fit."""
    load = 0.0
    for aim in aims:
        load += 0.0 if aim.gives_way else aim.load
    while load > capacity:
        heaviest = -1
        for n, aim in enumerate(aims):
            if not aim.gives_way and (heaviest < 0 or aim.load >= aims[heaviest].load):
                heaviest = n
        if heaviest < 0:
            break
        aims[heaviest].gives_way, load = True, load - aims[heaviest].load
    for aim in aims:
        aim.earliest = max(load / capacity, 1 / MOST_EFFORT)


@routine
def note_grants(aims: Aims, ahead: LookAhead, wait: int, pairs: Pairs) -> None:
    """After the look-ahead has advanced over them."""
    for i in range(len(pairs)):
        aim, own = aims[pairs[i, 1]], ahead.forecasts[pairs[i, 1]]
        sample_born = ahead.grants[pairs[i, 1], min(own.count, REMEMBERED_GRANTS) - 1].born
        aim.born = min(max(aim.born, wait - aim.latest) + aim.spacing, sample_born)


@routine
def is_in_time(aim: Any, wait: int) -> bool:
    """Whether the user has a deadline that a try can still meet."""
    return bool(aim.deadline_age and wait - aim.born <= aim.latest and not aim.gives_way)


@routine
def urgency_of(
    targets: TargetModel, aims: Aims, ahead: LookAhead, n: int, wait: int
) -> tuple[float, bool]:
    """The user's urgency, and whether it is due.

    One that gives way is due once a round, after all the others that are due.
    """
    aim, user, urgency, progress = aims[n], targets.users[n], 0.0, 0.0
    if aim.deadline_age:
        age = min(wait - aim.born, aim.latest)
        progress = age / aim.deadline_age
        exponent = min(user.log_deadline + aim.slope * (age - aim.deadline_age), 100.0)
        urgency = progress * math.exp(exponent) * ahead.sample_chances[n]
    if aim.mean_age:
        share = max(ahead.mean_ages[n] - ahead.sample_ages[n], 0.0) / aim.mean_age
        progress = max(progress, share)
        urgency = max(urgency, math.exp(user.log_mean) * share * share)
    is_due = urgency >= 1 and progress >= aim.earliest
    if not aim.gives_way:
        return urgency, is_due
    rounds = (ahead.clock[0].tick + 1 - ahead.last_turns[n]) / ahead.present.round
    return _LAST_PLACE * min(rounds, 1 / _LAST_PLACE) * (urgency > 0), is_due and rounds >= 1
