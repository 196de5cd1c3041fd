"""The deciding: from what has been learned, and what is on the air, to each epoch's grants.

`_plan` is the loop over a call's epochs, and `_decide` is one epoch. With known rates and
independent losses, only its lines `score` and `_select` do anything, and they are the paper's
algorithm.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import BoolMatrix, Floats, IntCube, IntMatrix, Ints, Matrix
from aoisched.core.beliefs.all import Beliefs
from aoisched.core.deciding import budgets, look_ahead, probing
from aoisched.core.deciding.budgets import BudgetModel
from aoisched.core.deciding.look_ahead import LookAhead, Present
from aoisched.core.deciding.matching import Matching, has_room, record
from aoisched.core.deciding.scoring import score, uses_own_values
from aoisched.core.epochs.books import Books
from aoisched.core.epochs.timeline import Timeline
from aoisched.core.formulas import selection
from aoisched.core.formulas.selection import NO_PAIRS, Pairs
from aoisched.core.messages import Decision
from aoisched.core.network.roster import Unavailable
from aoisched.core.policies.base import Rule, Scoring, Selection
from aoisched.core.policies.prices import update_prices
from aoisched.jit import allocating_routine, long_kernel, routine


class OnAir(NamedTuple):
    """The open epochs that earlier calls have decided, in their order."""

    index: IntMatrix
    """Each one's wait, and where its pairs end."""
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
    buckets: BudgetModel,
    books: Books,
    timeline: Timeline,
    epochs: Mapping[int, Unavailable],
) -> list[tuple[Decision, Pairs]]:
    """There is at least one user and one channel."""
    config, outages = beliefs.config, beliefs.outages
    uses_outages = beliefs.heeds_outages and outages.is_in_use
    present = Present(
        books.epoch,
        books.ages,
        config.tables.layout,
        config.shape[1] / config.capacity,
        beliefs.estimator.estimate(books.epoch, uses_outages),
        config.given_rates,
        1 - timeline.passed_over_share,
        beliefs.estimator.channels,
        not beliefs.estimator.is_the_papers,
        uses_outages,
        outages.model,
        beliefs.sampling is not None,
        beliefs.sensors,
    )
    frame = _frame(config.shape, config.capacity, books.epoch, epochs)
    _plan(present, rule, buckets, _on_air(books.epoch, timeline.on_the_air()), frame)

    user_ids, channel_ids, decided = config.user_ids, config.channel_ids, []
    counts, scores = frame.counts.tolist(), frame.scores.tolist()
    for epoch, pairs, count, own in zip(epochs, frame.pairs, counts, scores, strict=True):
        channels, users = (pairs := pairs[:count]).T.tolist()
        grants = [(user_ids[n], channel_ids[m], s) for m, n, s in zip(channels, users, own)]  # noqa: B905
        decided.append((Decision(epoch, grants), pairs))
    return decided


def _on_air(first_open: int, epochs: Sequence[tuple[int, Pairs]]) -> OnAir:
    if not epochs:
        return _NOTHING_ON_AIR
    waits, pairs = [epoch - first_open for epoch, _ in epochs], [pairs for _, pairs in epochs]
    return OnAir(np.array([waits, [*accumulate(map(len, pairs))]], np.int64), np.concatenate(pairs))


def _frame(
    shape: tuple[int, int], capacity: int, first_open: int, epochs: Mapping[int, Unavailable]
) -> Frame:
    count = len(epochs)
    unavailable = np.zeros((count, sum(shape)), bool)
    for t, (channels, users) in enumerate(epochs.values()):
        if channels or users:
            unavailable[t, [*channels, *[shape[0] + n for n in users]]] = True
    waits = np.array([epoch - first_open for epoch in epochs], np.int64)
    pairs, scores = np.empty((count, capacity, 2), np.int64), np.empty((count, capacity))
    return Frame(waits, unavailable, pairs, scores, np.zeros(count, np.int64))


@long_kernel
def _plan(present: Present, rule: Rule, stored: BudgetModel, on_air: OnAir, frame: Frame) -> None:
    ahead = look_ahead.begin(present)
    buckets = BudgetModel(*stored[:3], stored.buckets.copy(), stored.epoch.copy())
    costs, charges = np.empty(len(rule.costs)), np.empty(len(present.ages))
    scores, (waits, ends) = np.empty_like(ahead.chances), on_air.index
    passed = start = 0  # The epochs on the air that have been allowed for, and their pairs.
    for t, wait in enumerate(frame.waits):
        while passed < len(waits) and waits[passed] < wait:
            _advance(ahead, buckets, waits[passed], on_air.pairs[start : ends[passed]])
            passed, start = passed + 1, ends[passed]
        count = frame.counts[t : t + 1]
        matching = Matching(frame.pairs[t], frame.scores[t], count, costs, charges, rule.floor)
        if _open_matching(rule, frame.unavailable[t], matching):
            if buckets.is_used:
                budgets.fill_until(buckets, present.epoch + wait)
                _charge_budgets(buckets, rule.scoring, wait, on_air, passed, charges)
            _decide(rule, ahead, wait, matching, scores)
            if t + 1 < len(frame.waits):
                _advance(ahead, buckets, wait, matching.pairs[: count[0]])


@routine
def _decide(rule: Rule, ahead: LookAhead, wait: int, matching: Matching, scores: Matrix) -> None:
    values = rule.prices.values if uses_own_values(rule, ahead.present) else rule.values
    look_ahead.look(ahead, wait, values, rule.values)
    probing.probe(ahead, matching)
    if has_room(matching):
        score(rule, ahead, matching, scores)
        room = matching.pairs[matching.count[0] :]
        chosen = room[: _select(rule, ahead, scores, room)]
        if rule.scoring == Scoring.PRICED:
            known = ahead.present.tables, matching.costs, ahead.present.rates
            update_prices(rule.prices, *known, scores, chosen, len(room))
        if rule.scoring != Scoring.URGENCY:
            selection.share_equal_stakes(scores, ahead.stakes, ahead.mean_ages, chosen)
        for m, n in chosen:
            record(matching, m, n, scores[m, n])
        probing.fill_idle_channels(ahead, matching)


@routine
def _select(rule: Rule, ahead: LookAhead, scores: Matrix, room: Pairs) -> int:
    ages = ahead.mean_ages
    if rule.scoring == Scoring.URGENCY:
        for n in range(len(ages)):
            ages[n] = 0
    if rule.selection == Selection.BY_VALUE:
        return selection.by_value(scores, rule.floor, ages, room)
    if rule.selection == Selection.BY_CHANNEL:
        return selection.by_channel(scores, ahead.chances, rule.floor, ages, room)
    return selection.by_total(scores, ages, room)


@routine
def _advance(ahead: LookAhead, buckets: BudgetModel, wait: int, pairs: Pairs) -> None:
    look_ahead.advance(ahead, wait, pairs)
    if buckets.is_used:
        budgets.fill_until(buckets, ahead.present.epoch + wait)
        for _, n in pairs:
            budgets.take(buckets, n)


@routine
def _open_matching(rule: Rule, unavailable: BoolMatrix, matching: Matching) -> bool:
    """It returns whether anyone can transmit."""
    costs, charges, has_channel, has_user = matching.costs, matching.charges, False, False
    for m in range(len(costs)):
        costs[m] = np.inf if unavailable[m] else rule.costs[m]
        has_channel |= not unavailable[m]
    for n in range(len(charges)):
        charges[n] = np.inf if unavailable[len(costs) + n] else 0.0
        has_user |= not unavailable[len(costs) + n]
    return has_channel and has_user


@allocating_routine
def _charge_budgets(
    buckets: BudgetModel, scoring: int, wait: int, on_air: OnAir, passed: int, charges: Floats
) -> None:
    """A grant must also leave enough in the bucket for those that later epochs have already."""
    for n in range(len(charges)):
        charge = budgets.charge(buckets, n) if buckets.shares[n] else 0.0
        charges[n] += 0.0 if scoring == Scoring.URGENCY and charge < np.inf else charge
    grants, (waits, ends) = np.ones(len(charges), np.int64), on_air.index
    for k in range(passed, len(waits)):
        for _, n in on_air.pairs[ends[k - 1] if k else 0 : ends[k]]:
            grants[n] += 1
            if not budgets.can_afford(buckets, n, grants[n], waits[k] - wait):
                charges[n] = np.inf
