"""One epoch's decision, and why each user got no grant in it."""

from typing import cast

import numpy as np

from aoisched.core.arrays import Flags, Matrix
from aoisched.core.deciding import look_ahead, probing, reasons, scoring
from aoisched.core.deciding.look_ahead import LookAhead
from aoisched.core.deciding.matching import Matching, has_room, record
from aoisched.core.deciding.reasons import Reason
from aoisched.core.deciding.targets import TargetModel
from aoisched.core.deciding.urgency import Aims
from aoisched.core.formulas import selection
from aoisched.core.formulas.selection import Pairs
from aoisched.core.policies.base import Rule, Scoring, Selection
from aoisched.core.policies.prices import update_prices
from aoisched.jit import routine

# These are NumPy's booleans, because Numba would compile a routine twice for True and False.
_ONLY_DUE, _ALL = cast(bool, np.True_), cast(bool, np.False_)


@routine
def decide(
    rule: Rule,
    ahead: LookAhead,
    targets: TargetModel,
    aims: Aims,
    wait: int,
    matching: Matching,
    scores: Matrix,
) -> None:
    """Each step takes what the steps before it have left.

    With known rates, independent losses and no targets, only `_serve_costs` grants anything, and
    it is the paper's algorithm.
    """
    values = rule.prices.values if scoring.uses_own_values(rule, ahead.present) else rule.values
    look_ahead.look(ahead, wait, values, rule.values)
    if targets.is_used:
        scoring.weigh_targets(targets, aims, ahead, wait)
    probing.probe(ahead, matching)
    if targets.is_used:
        _serve_targets(rule, ahead, matching, scores, _ONLY_DUE)
    _serve_costs(rule, ahead, matching, scores)
    if targets.is_used:
        _serve_targets(rule, ahead, matching, scores, _ALL)
    probing.fill_idle_channels(ahead, matching)


@routine
def _serve_costs(rule: Rule, ahead: LookAhead, matching: Matching, scores: Matrix) -> None:
    if not has_room(matching):
        return
    scoring.score(rule, ahead, matching, scores)
    room = matching.pairs[matching.filled[0] :]
    chosen = room[: _select(rule, ahead, scores, room)]
    if rule.scoring == Scoring.PRICED:
        known = ahead.present.tables, matching.spectrum, matching.costs, ahead.present.rates
        update_prices(rule.prices, *known, scores, chosen, len(room))
    if rule.scoring != Scoring.URGENCY:
        selection.share_equal_stakes(scores, ahead.stakes, ahead.mean_ages, chosen)
    for m, n in chosen:
        record(matching, m, n, scores[m, n])


@routine
def _serve_targets(
    rule: Rule, ahead: LookAhead, matching: Matching, scores: Matrix, only_due: bool
) -> None:
    if has_room(matching) and scoring.score_targets(ahead, matching, scores, only_due):
        room = matching.pairs[matching.filled[0] :]
        for m, n in room[: _select(rule, ahead, scores, room)]:
            record(matching, m, n, scores[m, n])


@routine
def _select(rule: Rule, ahead: LookAhead, scores: Matrix, room: Pairs) -> int:
    """The best total is hard to find where channels overlap, and the best pairs come close."""
    ages, spectrum = ahead.mean_ages, ahead.outages.spectrum
    if rule.scoring == Scoring.URGENCY:  # Its ties go by the list.
        for n in range(len(ages)):
            ages[n] = 0
    if rule.selection == Selection.BY_CHANNEL:
        return selection.by_channel(scores, ahead.chances, rule.floor, ages, spectrum, room)
    if rule.selection == Selection.BY_VALUE or spectrum.has_overlaps:
        return selection.by_value(scores, rule.floor, ages, spectrum, room)
    return selection.by_total(scores, ages, room)


@routine
def explain(
    ahead: LookAhead, matching: Matching, unavailable: Flags, can_transmit: bool, counts: Matrix
) -> None:
    """Counts one reason for each user. It uses up the matching's charges."""
    charges, model = matching.charges, ahead.outages
    for _, n in matching.pairs[: matching.filled[0]]:
        reasons.note(counts, n, Reason.GRANTED)
        charges[n] = np.nan
    for n, charge in enumerate(charges):
        if np.isnan(charge):
            continue
        user = model.polls[n]
        if unavailable[len(matching.costs) + n] or not can_transmit:
            reasons.note(counts, n, Reason.UNAVAILABLE)
        elif ahead.present.uses_outages and (
            user.is_absent or (user.misses and model.users.up[n] < 0.5)
        ):
            reasons.note(counts, n, Reason.OUTAGE)
        elif ahead.sample_chances[n] < 0.5:
            reasons.note(counts, n, Reason.NO_SAMPLE_DUE)
        elif charge > ahead.values[n] / 2:
            reasons.note(counts, n, Reason.BUDGET)
        else:
            reasons.note(counts, n, Reason.OUTBID)
    reasons.fade(counts)
