"""A copy of what there is to know about an access point, for people and for metrics."""

import enum
from dataclasses import dataclass, replace

import numpy as np

from aoisched.core.access_point import AccessPoint
from aoisched.core.arrays import Bools, Floats, Ints
from aoisched.core.beliefs.attendance import SHORTEST_RUN, STRIKES
from aoisched.core.beliefs.sampling import Rhythms
from aoisched.core.epochs.ledger import Ledger
from aoisched.core.network.config import Config

_FAR = 4
"""So many times the length of a table, or of a round of all users, is far past it."""


class Condition(enum.IntEnum):
    """The numbers are those of the API."""

    SERVED = 1
    NOT_ANSWERING = 2
    OUTBID = 3
    NOT_WORTH_SENDING = 4


@dataclass(frozen=True)
class Status:
    config: Config
    epoch: int
    ledger: Ledger
    unreported_decisions: int
    planned_epochs: int
    ages: Ints
    conditions: Ints
    misses: dict[int, int]
    attempts: list[int]
    successes: list[int]
    excused: list[int]
    empties: list[int]
    rhythms: Rhythms | None
    channel_rates: Floats
    prices: Floats | None

    @property
    def never_served(self) -> Bools:
        return np.equal(self.conditions, Condition.NOT_WORTH_SENDING.value)

    def count(self, condition: Condition) -> int:
        return int(np.count_nonzero(self.conditions == condition.value))


def success_rates(access_point: AccessPoint) -> Floats:
    """The current estimates, (M, 1) or (M, N)."""
    return access_point.knowledge.estimator.belief(access_point.books.epoch).rates


def reachable_rates(access_point: AccessPoint) -> Floats:
    """The same, with 0 for the users that do not answer."""
    rates = success_rates(access_point)
    if absent := access_point.knowledge.attendance.absent_users():
        rates = np.broadcast_to(rates, access_point.config.shape).copy()
        rates[:, absent] = 0
    return rates


def status_of(access_point: AccessPoint) -> Status:
    config, knowledge, books = access_point.config, access_point.knowledge, access_point.books
    rates, tally = success_rates(access_point), knowledge.tally
    conditions = _conditions(access_point, rates)
    if rates.shape[1] > 1:
        rates = rates[:, conditions != Condition.NOT_ANSWERING.value]
    return Status(
        config=config,
        epoch=max(books.epoch, 1),
        ledger=replace(books.ledger, latest={}),
        unreported_decisions=access_point.timeline.unreported_count,
        planned_epochs=access_point.timeline.planned_count(),
        ages=books.ages.actual,
        conditions=conditions,
        misses={user: run.misses for user, run in knowledge.attendance.runs.items()},
        attempts=tally.attempts.copy(),
        successes=tally.successes.copy(),
        excused=tally.excused.copy(),
        empties=tally.empties.copy(),
        rhythms=knowledge.sampling.rhythms() if knowledge.sampling else None,
        channel_rates=_channel_rates(config, rates),
        prices=knowledge.policy.channel_prices(),
    )


def _conditions(access_point: AccessPoint, rates: Floats) -> Ints:
    config, knowledge = access_point.config, access_point.knowledge
    attendance, ages = knowledge.attendance, access_point.books.ages.actual
    conditions = np.full(len(ages), Condition.SERVED.value)
    far = _FAR * np.maximum(config.tables.lengths, attendance.turn)
    if knowledge.sampling:  # One that has nothing new is not outbid.
        far = np.maximum(far, (_FAR * knowledge.sampling.rhythms().intervals).astype(np.int64))
    if (is_old := ages > far).any():
        waits = knowledge.tally.reports - np.array(attendance.last_turn)
        conditions[is_old & (waits > far)] = Condition.OUTBID.value
    if knowledge.policy.refined or not config.channels:
        # ρ·(S·h(S) − H(S)) − τ is ν(S), the user's largest index. Rounding must not lift a 0.
        gains = rates * config.tables.greatest_worth
        is_futile = (gains <= config.transmission_costs[:, None] * (1 + 1e-13)).all(axis=0)
        conditions[is_futile] = Condition.NOT_WORTH_SENDING.value
    for user, run in attendance.runs.items():
        # Under `link` its rates may sink first, but its silence is still the cause.
        fares_badly = conditions[user] != Condition.SERVED.value and run.misses >= SHORTEST_RUN
        if run.is_absent or (fares_badly and run.strikes >= STRIKES):
            conditions[user] = Condition.NOT_ANSWERING.value
    return conditions


def _channel_rates(config: Config, rates: Floats) -> Floats:
    """The mean over the users that answer; without any, the optimism with which a link starts."""
    means = rates.mean(axis=1) if rates.shape[1] else np.ones(len(rates))
    means[config.known] = config.known_rates
    return means
