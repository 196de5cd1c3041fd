"""A copy of what there is to know about an access point, for people and for metrics."""

import enum
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoisched.core.access_point import AccessPoint
from aoisched.core.arrays import Floats, Ints, Matrix
from aoisched.core.beliefs.outages import Outages, Users
from aoisched.core.beliefs.sampling import Rhythms
from aoisched.core.epochs.freshness import Reading
from aoisched.core.epochs.ledger import Ledger
from aoisched.core.formulas.index import rate_of
from aoisched.core.formulas.outage import OUT, SHARES
from aoisched.core.network.config import Config
from aoisched.jit import allocating_kernel, kernel

_FAR = 4
"""So many times the length of a table, or of a round of all users, is far past it."""
_WHOLE_BUDGET = 0.9
_JAMS = 2
"""The first kind of a channel's outage that is too long for a fade."""


class Condition(enum.IntEnum):
    """The numbers are those of the API."""

    SERVED = 1
    NOT_ANSWERING = 2
    OUTBID = 3
    NOT_WORTH_SENDING = 4
    HELD_BY_BUDGET = 5


_CONDITION_CODES = max(Condition) + 1


class Summary(NamedTuple):
    shares: Floats
    """Of the recent time, in outages."""
    lengths: Floats
    """Of one, in epochs."""


class Census(NamedTuple):
    counts: list[int]
    """Of the users, by their condition."""
    mean_age: float
    max_age: int
    max_age_ratio: float
    """To the table's length, among users that are not old by choice: of their costs or budget."""


class Status(NamedTuple):
    config: Config
    epoch: int
    ledger: Ledger
    unreported_decisions: int
    planned_epochs: int
    ages: Ints
    conditions: Ints
    census: Census
    misses: list[int]
    attempts: list[int]
    successes: list[int]
    excused: list[int]
    empties: list[int]
    user_outages: Summary
    channel_outages: Summary
    link_outages: Summary
    losses_have_memory: bool
    passed_over_share: float
    budget_use: dict[int, float]
    """For the users that have a budget."""
    rhythms: Rhythms | None
    channel_rates: Floats
    prices: Floats | None
    freshness: Reading
    reason_counts: Matrix
    measurement_gain: float | None = None
    """The share of the log loss of recent outcomes that measurements removed, if any were made."""


def success_rates(access_point: AccessPoint) -> Floats:
    """The current mean rates, (M, 1) or (M, N). Those that follow drift show a jam too."""
    estimator, outages = access_point.beliefs.estimator, access_point.beliefs.outages
    rates = estimator.estimate(access_point.books.epoch)
    if estimator.default_half_life and outages.has_memory:
        blocks = 1 - outages.block_outages[OUT, _JAMS:].sum(axis=0)
        unjammed = _over_blocks(np.multiply, blocks, access_point.config)
        rates *= np.where(np.isnan(access_point.config.given_rates), unjammed, 1)[:, None]
    return rates


def reachable_rates(access_point: AccessPoint) -> Floats:
    """The same, with 0 for the users that do not answer."""
    rates, is_absent = success_rates(access_point), access_point.beliefs.outages.users["is_absent"]
    return rates * (is_absent == 0) if is_absent.any() else rates


def status_of(access_point: AccessPoint) -> Status:
    config, beliefs, books = access_point.config, access_point.beliefs, access_point.books
    counts, timeline = beliefs.estimator.channels, access_point.timeline
    rates = success_rates(access_point)
    rhythms = beliefs.sampling.rhythms() if beliefs.sampling else None
    budget_use = access_point.budgets.use() if access_point.budgets else {}
    conditions = _conditions(access_point, rates, rhythms, budget_use)
    user_outages, channel_outages, link_outages = _summaries(beliefs.outages)
    return Status(
        config=config,
        epoch=max(books.epoch, 1),
        ledger=replace(books.ledger, latest={}),
        unreported_decisions=timeline.unreported_count,
        planned_epochs=timeline.planned_count(),
        ages=books.ages.copy(),
        conditions=conditions,
        census=Census(*_census(books.ages, config.age_ranges, conditions)),
        misses=beliefs.outages.users["misses"].tolist(),
        attempts=counts["attempts"].tolist(),
        successes=counts["successes"].tolist(),
        excused=counts["excused"].tolist(),
        empties=counts["empties"].tolist(),
        user_outages=user_outages,
        channel_outages=channel_outages,
        link_outages=link_outages,
        losses_have_memory=beliefs.outages.has_memory,
        passed_over_share=timeline.passed_over_share,
        budget_use=budget_use,
        rhythms=rhythms,
        channel_rates=_channel_rates(rates, config.given_rates, beliefs.outages.users),
        prices=access_point.policy.channel_prices(),
        measurement_gain=beliefs.signals.gain() if beliefs.signals else None,
        freshness=books.read_freshness(),
        reason_counts=access_point.reasons.shares.copy(),
    )


def _summaries(outages: Outages) -> list[Summary]:
    """For each user, for each channel, and one for all links."""
    pace, (users, blocks, links) = outages.totals["pace"].item(), outages.model[:3]
    channels = np.minimum(_over_blocks(np.add, blocks.kinds[SHARES], outages.config), 1, order="C")
    return [
        Summary(*_summary(users.kinds[SHARES], users.ends, pace, False)),
        Summary(*_summary(channels, blocks.ends, pace, False)),
        Summary(*_summary(links.kinds[SHARES], links.ends, pace, True)),
    ]


def _over_blocks(combine: np.ufunc, values: Floats, config: Config) -> Floats:
    """From a last axis of blocks to one of channels."""
    if config.block_count == len(config.channels) and not config.has_blocks:
        return values
    combined: Floats = combine.reduceat(
        values[..., config.block_indices], config.block_starts[:-1], -1
    )
    return combined


@allocating_kernel
def _summary(shares: Matrix, ends: Floats, pace: float, is_pooled: bool) -> tuple[Floats, Floats]:
    count = shares.shape[1]
    totals = np.zeros(1 if is_pooled else count)
    lengths, weight = np.zeros(len(totals)), 1 / max(count, 1) if is_pooled else 1.0
    for k in range(len(shares)):
        for p in range(count):
            totals[0 if is_pooled else p] += weight * shares[k, p]
            lengths[0 if is_pooled else p] += weight * shares[k, p] * ends[k]
    for p in range(len(totals)):  # So far, the lengths hold how many end in a tick.
        lengths[p] = pace * totals[p] / (lengths[p] + 1e-300)
    return totals, lengths


def _conditions(
    access_point: AccessPoint, rates: Matrix, rhythms: Rhythms | None, budget_use: dict[int, float]
) -> Ints:
    """Where several hold, the later one here is the cause."""
    config, beliefs, ages = access_point.config, access_point.beliefs, access_point.books.ages
    users, tables = beliefs.outages.users, config.tables
    conditions = np.empty(len(ages), np.int64)
    # One that has nothing new is not outbid.
    intervals = rhythms.intervals if rhythms else config.no_charges
    round = -(-len(ages) // max(config.capacity, 1))
    ranges = config.age_ranges
    _find_outbid(ages, ranges, intervals, round, users, beliefs.outages.ticks, conditions)
    if held := [n for n, use in budget_use.items() if use > _WHOLE_BUDGET]:
        conditions[held] = Condition.HELD_BY_BUDGET
    if access_point.policy.refined or not config.channels:
        worth = tables.greatest_worth
        if config.has_targets:  # A target is worth any cost.
            worth = np.where(config.max_ages + config.mean_ages, np.inf, worth)
        _find_futile(rates, worth, config.transmission_costs, conditions)
    _find_absent(users, conditions)
    return conditions


@kernel
def _find_outbid(
    ages: Ints, lengths: Ints, intervals: Floats, round: int, users: Users, now: int, out: Ints
) -> None:
    for n in range(len(ages)):
        far = _FAR * max(lengths[n], round, intervals[n])
        is_waiting = ages[n] > far and now - users[n].last_turn > far
        is_probably_out = users[n].stuck.sum() + users[n].back >= 0.5
        out[n] = Condition.OUTBID if is_waiting and not is_probably_out else Condition.SERVED


@kernel
def _find_futile(rates: Matrix, greatest_worth: Floats, costs: Floats, out: Ints) -> None:
    """ρ·(S·h(S) − H(S)) − τ is ν(S), the user's largest index. Rounding must not lift a 0."""
    for n in range(len(out)):
        for m in range(len(rates)):
            rate = rate_of(rates, m, n)
            if rate * greatest_worth[n] > costs[m] * (1 + 1e-13):
                break
        else:
            out[n] = Condition.NOT_WORTH_SENDING


@kernel
def _find_absent(users: Users, out: Ints) -> None:
    for n in range(len(out)):
        if users[n].is_absent:
            out[n] = Condition.NOT_ANSWERING


@allocating_kernel
def _census(ages: Ints, lengths: Ints, conditions: Ints) -> tuple[list[int], float, int, float]:
    counts, total, oldest, ratio = [0] * _CONDITION_CODES, 0.0, 0, 0.0
    for n in range(len(ages)):
        counts[conditions[n]] += 1
        total, oldest = total + ages[n], max(oldest, ages[n])
        if conditions[n] < Condition.NOT_WORTH_SENDING:
            ratio = max(ratio, ages[n] / lengths[n])
    return counts, total / max(len(ages), 1), oldest, ratio


@allocating_kernel
def _channel_rates(rates: Matrix, given_rates: Floats, users: Users) -> Floats:
    """The mean over the users that answer; without any, the optimism with which a link starts."""
    means = given_rates.copy()
    for m in range(len(rates)):
        total, count = 0.0, 0
        for n in range(rates.shape[1]):
            if rates.shape[1] == 1 or not users[n].is_absent:
                total, count = total + rates[m, n], count + 1
        if np.isnan(means[m]):
            means[m] = total / count if count else 1.0
    return means
