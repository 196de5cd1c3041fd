"""A copy of what there is to know about an access point, for people and for metrics."""

import enum
from dataclasses import dataclass, replace

import numpy as np

from aoisched.core.access_point import AccessPoint
from aoisched.core.arrays import Bools, Floats, Ints
from aoisched.core.beliefs.outages import Summary
from aoisched.core.beliefs.sampling import Rhythms
from aoisched.core.epochs.ledger import Ledger
from aoisched.core.network.config import Config

_FAR = 4
"""So many times the length of a table, or of a round of all users, is far past it."""
_WHOLE_BUDGET = 0.9


class Condition(enum.IntEnum):
    """The numbers are those of the API."""

    SERVED = 1
    NOT_ANSWERING = 2
    OUTBID = 3
    NOT_WORTH_SENDING = 4
    HELD_BY_BUDGET = 5


@dataclass(frozen=True)
class Status:
    config: Config
    epoch: int
    ledger: Ledger
    unreported_decisions: int
    planned_epochs: int
    ages: Ints
    conditions: Ints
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

    @property
    def is_old_by_choice(self) -> Bools:
        """By the operator's: its costs or its budget."""
        return self.conditions >= Condition.NOT_WORTH_SENDING.value

    def count(self, condition: Condition) -> int:
        return int(np.count_nonzero(self.conditions == condition.value))


def success_rates(access_point: AccessPoint) -> Floats:
    """The current mean rates, (M, 1) or (M, N). Those that follow drift show a jam too."""
    estimator, outages = access_point.beliefs.estimator, access_point.beliefs.outages
    rates = estimator.estimate(access_point.books.epoch).rates
    if estimator.default_half_life and outages.has_memory:
        rates *= np.where(np.isnan(access_point.config.given_rates), outages.unjammed(), 1)[:, None]
    return rates


def reachable_rates(access_point: AccessPoint) -> Floats:
    """The same, with 0 for the users that do not answer."""
    rates, is_absent = success_rates(access_point), access_point.beliefs.outages.users["is_absent"]
    return rates * (is_absent == 0) if is_absent.any() else rates


def status_of(access_point: AccessPoint) -> Status:
    config, beliefs, books = access_point.config, access_point.beliefs, access_point.books
    rates, counts, timeline = (
        success_rates(access_point),
        beliefs.tally.channels,
        access_point.timeline,
    )
    rhythms = beliefs.sampling.rhythms() if beliefs.sampling else None
    budget_use = access_point.budgets.use() if access_point.budgets else {}
    conditions = _conditions(access_point, rates, rhythms, budget_use)
    if rates.shape[1] > 1:
        rates = rates[:, conditions != Condition.NOT_ANSWERING.value]
    user_outages, channel_outages, link_outages = beliefs.outages.summaries()
    return Status(
        config=config,
        epoch=max(books.epoch, 1),
        ledger=replace(books.ledger, latest={}),
        unreported_decisions=timeline.unreported_count,
        planned_epochs=timeline.planned_count(),
        ages=books.ages.copy(),
        conditions=conditions,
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
        channel_rates=_channel_rates(config, rates),
        prices=access_point.policy.channel_prices(),
    )


def _conditions(
    access_point: AccessPoint, rates: Floats, rhythms: Rhythms | None, budget_use: dict[int, float]
) -> Ints:
    """Where several hold, the later one here is the cause."""
    config, beliefs, ages = access_point.config, access_point.beliefs, access_point.books.ages
    users = beliefs.outages.users
    conditions = np.full(len(ages), Condition.SERVED.value)
    far = _FAR * np.maximum(config.tables.lengths, -(-len(ages) // max(config.capacity, 1)))
    if rhythms:  # One that has nothing new is not outbid.
        far = np.maximum(far, (_FAR * rhythms.intervals).astype(np.int64))
    if (is_old := ages > far).any():
        # Nor is one that waits because it is probably out.
        is_waiting = beliefs.tally.reports - users["last_turn"] > far
        is_waiting &= users["stuck"].sum(axis=1) + users["back"] < 0.5
        conditions[is_old & is_waiting] = Condition.OUTBID.value
    if held := [n for n, use in budget_use.items() if use > _WHOLE_BUDGET]:
        conditions[held] = Condition.HELD_BY_BUDGET.value
    if access_point.policy.refined or not config.channels:
        # ρ·(S·h(S) − H(S)) − τ is ν(S), the user's largest index. Rounding must not lift a 0.
        gains = rates * config.tables.greatest_worth
        is_futile = (gains <= config.transmission_costs[:, None] * (1 + 1e-13)).all(axis=0)
        conditions[is_futile] = Condition.NOT_WORTH_SENDING.value
    conditions[users["is_absent"] != 0] = Condition.NOT_ANSWERING.value
    return conditions


def _channel_rates(config: Config, rates: Floats) -> Floats:
    """The mean over the users that answer; without any, the optimism with which a link starts."""
    means = rates.sum(axis=1) / rates.shape[1] if rates.shape[1] else np.ones(len(rates))
    means[config.known] = config.given_rates[config.known]
    return means
