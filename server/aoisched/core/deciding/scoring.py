"""From the look-ahead to a score for each pair: chance × value − cost, or the paper's index."""

import math

import numpy as np

from aoisched.core.arrays import Floats, Matrix
from aoisched.core.deciding.look_ahead import LookAhead, Present
from aoisched.core.deciding.matching import Matching
from aoisched.core.deciding.probing import is_set_aside
from aoisched.core.deciding.targets import TargetModel
from aoisched.core.deciding.urgency import Aims, is_in_time, urgency_of
from aoisched.core.formulas.index import denoised, index_gains, rate_of
from aoisched.core.formulas.selection import BARRED
from aoisched.core.network.costs import Layout
from aoisched.core.policies.base import Rule, Scoring
from aoisched.jit import allocating_routine, routine


@routine
def uses_own_values(rule: Rule, present: Present) -> bool:
    """`priced` counts on a retry in the next epoch, which makes its own values nearly flat. Under
    outages, with sensors or signals, or where most epochs are idle, noise would then order the
    users. There it takes the index's w."""
    is_dense = present.outages.totals[0].pace < 2
    return bool(rule.scoring == Scoring.PRICED and _is_plain(present) and is_dense)


@routine
def _is_plain(present: Present) -> bool:
    """Whether the radio is as in the paper's model."""
    return not (present.uses_outages or present.has_sensors or present.uses_signals)


@routine
def score(rule: Rule, ahead: LookAhead, matching: Matching, scores: Matrix) -> None:
    """A pair that cannot be granted scores −∞."""
    present, costs, charges = ahead.present, matching.costs, matching.charges
    is_papers_case = _is_plain(present) and ahead.clock[0].is_certain
    if is_papers_case and rule.scoring in (Scoring.INDEX, Scoring.LEARNED_INDEX):
        _fill_indices(present.tables, rule.sure_values, ahead.mean_ages, present.rates, scores)
    else:
        for m in range(len(costs)):
            for n in range(len(charges)):
                chance = 1.0 if rule.scoring == Scoring.URGENCY else ahead.chances[m, n]
                scores[m, n] = chance * ahead.values[n]
    if rule.scoring == Scoring.LEARNED_INDEX:
        _fill_learned_indices(rule, ahead, scores)

    for m in range(len(costs)):
        bonus = ucb_bonus(
            rule.ucb_sigma, present.outages.totals[0].ticks + 1, present.tally[m].attempts
        )
        for n in range(len(charges)):
            scores[m, n] = denoised(scores[m, n]) - costs[m] - charges[n] + bonus
    for n in range(len(charges)):
        if is_set_aside(ahead, n):
            for m in range(len(costs)):
                scores[m, n] = BARRED


@routine
def weigh_targets(targets: TargetModel, aims: Aims, ahead: LookAhead, wait: int) -> None:
    for n in range(len(aims)):
        ahead.urgencies[n], ahead.is_due[n] = urgency_of(targets, aims, ahead, n, wait)
        ahead.is_in_time[n] = is_in_time(aims[n], wait)


@routine
def score_targets(ahead: LookAhead, matching: Matching, scores: Matrix, only_due: bool) -> bool:
    """chance × urgency. It returns whether any user has a score.

    A user that is due is worth any τ. One that is not may have what costs it nothing. Until a
    deadline has passed, every try counts, whatever the doubts about the user.
    """
    found, model = False, ahead.outages
    for n, charge in enumerate(matching.charges):
        is_wanted = ahead.is_due[n] and charge < np.inf if only_due else charge == 0
        urgency = ahead.urgencies[n] if is_wanted else 0.0
        if ahead.present.uses_outages and model.polls[n].misses and not ahead.is_in_time[n]:
            urgency *= 0.0 if is_set_aside(ahead, n) else model.users.up[n]
        found |= urgency > 0
        for m, cost in enumerate(matching.costs):
            is_open = cost < np.inf if only_due else cost == 0
            scores[m, n] = ahead.chances[m, n] * urgency if is_open else BARRED
    return found


@routine
def ucb_bonus(sigma: float, epoch_count: int, attempts: int) -> float:
    """σ·√(ln k / N_m).

    An untried channel counts as tried once if σ > 0. If σ < 0 it has no penalty, which would
    otherwise keep it untried for ever.
    """
    if sigma == 0 or (sigma < 0 and not attempts):
        return 0.0
    return sigma * math.sqrt(math.log(epoch_count) / max(attempts, 1))


@allocating_routine
def _fill_indices(
    tables: Layout, sure_values: Floats, ages: Floats, rates: Matrix, gains: Matrix
) -> None:
    """The paper's Ω + τ."""
    capped = np.empty(len(ages), np.int64)
    for n in range(len(ages)):
        capped[n] = max(min(ages[n], tables[2][n]), 1)
    index_gains(tables, sure_values, capped, rates, gains)


@routine
def _fill_learned_indices(rule: Rule, ahead: LookAhead, gains: Matrix) -> None:
    """On the channels whose rate is learned. Each is scaled as the look-ahead scales ρ·w."""
    present, (_, starts, lengths) = ahead.present, ahead.present.tables
    for n in range(len(starts)):
        age = int(max(min(np.rint(ahead.mean_ages[n]), lengths[n]), 1))
        for m in range(len(gains)):
            plain = rate_of(present.rates, m, n) * rule.values[starts[n] + age - 1]
            if np.isnan(present.given_rates[m]):
                scale = ahead.chances[m, n] * ahead.values[n] / plain if plain else 1.0
                gains[m, n] = rule.learned[m, n, age - 1] * scale
