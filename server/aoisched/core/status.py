"""A copy of what there is to know about an access point, for people and for metrics."""

from dataclasses import dataclass, replace

import numpy as np

from aoisched.core.access_point import AccessPoint
from aoisched.core.arrays import Bools, Floats, Ints
from aoisched.core.epochs.ledger import Ledger
from aoisched.core.network.config import Config


@dataclass(frozen=True)
class Status:
    config: Config
    epoch: int
    ledger: Ledger
    ages: Ints
    never_served: Bools
    attempts: list[int]
    successes: list[int]
    channel_rates: Floats
    prices: Floats | None


def success_rates(access_point: AccessPoint) -> Floats:
    """The current estimates, (M, 1) or (M, N)."""
    return access_point.knowledge.estimator.belief(access_point.books.epoch).rates


def status_of(access_point: AccessPoint) -> Status:
    config, tally = access_point.config, access_point.knowledge.tally
    rates = success_rates(access_point)
    never_served = np.full(len(config.user_ids), not config.channels)
    if access_point.knowledge.policy.refined:
        # ρ·(S·h(S) − H(S)) − τ is ν(S), the user's largest index. Rounding must not lift a 0.
        gains = rates * config.tables.greatest_worth
        never_served = (gains <= config.transmission_costs[:, None] * (1 + 1e-13)).all(axis=0)
    return Status(
        config=config,
        epoch=max(access_point.books.epoch, 1),
        ledger=replace(access_point.books.ledger, latest={}),
        ages=access_point.books.ages.actual,
        never_served=never_served,
        attempts=tally.attempts.copy(),
        successes=tally.successes.copy(),
        channel_rates=_channel_rates(config, rates),
        prices=access_point.knowledge.policy.channel_prices(),
    )


def _channel_rates(config: Config, rates: Floats) -> Floats:
    """The mean over the users; without users, the optimism with which a link starts."""
    means = rates.mean(axis=1) if rates.shape[1] else np.ones(len(rates))
    means[config.known] = config.known_rates
    return means
