"""The deciding of one call: from what has been learned, and what is on the air, to its grants.

`_plan` is the loop over the call's epochs, and `epoch.decide` decides each of them.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import BoolMatrix, Floats, IntCube, IntMatrix, Ints, Matrix
from aoisched.core.beliefs.all import Beliefs
from aoisched.core.deciding import budgets, epoch, look_ahead, urgency
from aoisched.core.deciding.budgets import BudgetModel
from aoisched.core.deciding.look_ahead import LookAhead, Present
from aoisched.core.deciding.matching import Matching, begin_matching
from aoisched.core.deciding.targets import TargetModel
from aoisched.core.deciding.urgency import AIM, Aims
from aoisched.core.epochs.books import Books
from aoisched.core.epochs.timeline import Timeline
from aoisched.core.formulas.selection import NO_PAIRS, Pairs
from aoisched.core.messages import Decision
from aoisched.core.network.roster import Unavailable
from aoisched.core.policies.base import Rule, Scoring
from aoisched.jit import allocating_kernel, allocating_routine, routine


class Constraints(NamedTuple):
    budgets: BudgetModel
    targets: TargetModel


class OnAir(NamedTuple):
    """The open epochs that earlier calls have decided, in their order."""

    bounds: IntMatrix
    """Each one's wait, and where its pairs end. A wait counts from the first open epoch."""
    pairs: Pairs


class Frame(NamedTuple):
    """The epochs to decide, in their order, and room for their grants."""

    waits: Ints
    unavailable: BoolMatrix
    """For each epoch, the channels and then the users."""
    pairs: IntCube
    scores: Matrix
    counts: Ints


_NOTHING_ON_AIR = OnAir(np.empty((2, 0), np.int64), NO_PAIRS)


def decide(
    beliefs: Beliefs,
    rule: Rule,
    constraints: Constraints,
    reasons: Matrix,
    books: Books,
    timeline: Timeline,
    epochs: Mapping[int, Unavailable],
) -> list[tuple[Decision, Pairs]]:
    """There is at least one user and one channel. It counts the `reasons` too."""
    config, first_open = beliefs.config, books.epoch
    present = look_ahead.present(beliefs, books, 1 - timeline.passed_over_share)
    frame = _frame(config.shape, config.capacity, first_open, epochs)
    _plan(present, rule, constraints, _on_air(first_open, timeline.on_the_air()), frame, reasons)

    user_ids, channel_ids, decided = config.user_ids, config.channel_ids, []
    results = frame.pairs, frame.counts.tolist(), frame.scores.tolist()
    for number, pairs, count, scores in zip(epochs, *results, strict=True):
        channels, users = (pairs := pairs[:count]).T.tolist()
        found = zip(users, channels, scores, strict=False)
        decided.append(
            (Decision(number, [(user_ids[n], channel_ids[m], s) for n, m, s in found]), pairs)
        )
    return decided


def _on_air(first_open: int, epochs: Sequence[tuple[int, Pairs]]) -> OnAir:
    if not epochs:
        return _NOTHING_ON_AIR
    waits, pairs = [number - first_open for number, _ in epochs], [pairs for _, pairs in epochs]
    return OnAir(np.array([waits, [*accumulate(map(len, pairs))]], np.int64), np.concatenate(pairs))


def _frame(
    shape: tuple[int, int], capacity: int, first_open: int, epochs: Mapping[int, Unavailable]
) -> Frame:
    count = len(epochs)
    unavailable = np.zeros((count, sum(shape)), bool)
    for t, (channels, users) in enumerate(epochs.values()):
        if channels or users:
            unavailable[t, [*channels, *[shape[0] + n for n in users]]] = True
    waits = np.array([number - first_open for number in epochs], np.int64)
    pairs, scores = np.empty((count, capacity, 2), np.int64), np.empty((count, capacity))
    return Frame(waits, unavailable, pairs, scores, np.zeros(count, np.int64))


@allocating_kernel
def _plan(
    present: Present,
    rule: Rule,
    constraints: Constraints,
    on_air: OnAir,
    frame: Frame,
    reasons: Matrix,
) -> None:
    (stored, targets), users = constraints, len(present.ages)
    ahead, aims = look_ahead.begin(present), np.empty(0, AIM)
    buckets = BudgetModel(*stored[:3], stored.buckets.copy(), stored.epoch.copy())
    if targets.is_used:
        shares = stored.shares if stored.is_used else np.zeros(users)
        aims = urgency.take_aim(targets, present, shares, frame.waits[-1])
    spectrum = present.outages.spectrum
    scores, charges = np.empty_like(ahead.chances), np.empty(users)
    room = np.empty(len(rule.costs)), charges, np.empty(spectrum.block_count, np.bool_)
    (waits, ends), passed, start = on_air.bounds, 0, 0
    for t, wait in enumerate(frame.waits):
        while passed < len(waits) and waits[passed] < wait:
            _advance(
                ahead, buckets, targets, aims, waits[passed], on_air.pairs[start : ends[passed]]
            )
            passed, start = passed + 1, ends[passed]
        grants = frame.pairs[t], frame.scores[t], frame.counts[t : t + 1]
        matching = Matching(*grants, *room, spectrum, rule.floor)
        can_transmit = begin_matching(matching, rule.costs, frame.unavailable[t])
        if can_transmit:
            if buckets.is_used:
                budgets.fill_until(buckets, present.epoch + wait)
                _charge_budgets(buckets, rule.scoring, wait, on_air, passed, charges)
            epoch.decide(rule, ahead, targets, aims, wait, matching, scores)
        epoch.explain(ahead, matching, frame.unavailable[t], can_transmit, reasons)
        if can_transmit and t + 1 < len(frame.waits):
            _advance(ahead, buckets, targets, aims, wait, frame.pairs[t, : frame.counts[t]])


@routine
def _advance(
    ahead: LookAhead,
    buckets: BudgetModel,
    targets: TargetModel,
    aims: Aims,
    wait: int,
    pairs: Pairs,
) -> None:
    look_ahead.advance(ahead, wait, pairs)
    if targets.is_used:
        urgency.note_grants(aims, ahead, wait, pairs)
    if buckets.is_used:
        budgets.fill_until(buckets, ahead.present.epoch + wait)
        for _, n in pairs:
            budgets.take(buckets, n)


@allocating_routine
def _charge_budgets(
    buckets: BudgetModel, scoring: int, wait: int, on_air: OnAir, passed: int, charges: Floats
) -> None:
    """A grant must also leave enough in the bucket for those that later epochs have already."""
    for n in range(len(charges)):
        charge = budgets.charge(buckets, n) if buckets.shares[n] else 0.0
        charges[n] += 0.0 if scoring == Scoring.URGENCY and charge < np.inf else charge
    grants, (waits, ends) = np.ones(len(charges), np.int64), on_air.bounds
    for k in range(passed, len(waits)):
        for _, n in on_air.pairs[ends[k - 1] if k else 0 : ends[k]]:
            grants[n] += 1
            if not budgets.can_afford(buckets, n, grants[n], waits[k] - wait):
                charges[n] = np.inf
