"""The policies and estimators by name, and which of them go together."""

from aoisched.core.beliefs.outages import Outages
from aoisched.core.beliefs.rates import EmpiricalEstimator, Estimator, LinkEstimator
from aoisched.core.errors import InvalidError, quoted
from aoisched.core.limits import MAX_COST
from aoisched.core.network.config import Config, PolicyChoice
from aoisched.core.policies import myopic, whittle
from aoisched.core.policies.base import Policy
from aoisched.core.policies.priced import Priced
from aoisched.core.policies.q_learning import LearnedIndex

POLICIES: dict[str, type[Policy]] = {
    "idx-v-r": whittle.RefinedValueIndex,
    "idx-v": whittle.ValueIndex,
    "idx-c-r": whittle.RefinedChannelIndex,
    "idx-c": whittle.ChannelIndex,
    "idx-v-r-q": LearnedIndex,
    "m-S": myopic.CostliestFirst,
    "m-T": myopic.OldestFirst,
    "priced": Priced,
}

ESTIMATORS: dict[str, type[Estimator]] = {
    "channel": Estimator,
    "empirical": EmpiricalEstimator,
    "link": LinkEstimator,
}

_LONGEST_HALF_LIFE = 1e12


def resolved(choice: PolicyChoice) -> PolicyChoice:
    """The choice with its defaults filled in. A choice that makes no sense is refused."""
    name, estimator_name = choice.name or "idx-v-r", choice.estimator or "channel"
    for field, value, table in (
        ("name", name, POLICIES),
        ("estimator", estimator_name, ESTIMATORS),
    ):
        if value not in table:
            raise InvalidError(f"policy.{field} {quoted(value)} is not one of {', '.join(table)}")
    policy, estimator = POLICIES[name], ESTIMATORS[estimator_name]
    sigma, half_life = choice.ucb_sigma, choice.half_life_epochs
    if not abs(sigma) <= MAX_COST:
        raise InvalidError(f"policy.ucb_sigma is {sigma}; it must be within ±{MAX_COST:g}")
    if sigma and not policy.takes_ucb:
        raise InvalidError(f"policy.ucb_sigma is {sigma}, but {name!r} has no index to add it to")
    if estimator.per_link and not policy.takes_link_rates:
        raise InvalidError(
            f"policy.estimator is {estimator_name!r}, but {name!r} needs one rate a channel"
        )
    if half_life and not estimator.default_half_life:
        raise InvalidError(
            f"policy.half_life_epochs is {half_life}, but {estimator_name!r} forgets nothing"
        )
    if half_life and not 1 <= half_life <= _LONGEST_HALF_LIFE:
        raise InvalidError(
            f"policy.half_life_epochs is {half_life}; it must be from 1 to {_LONGEST_HALF_LIFE:g}"
        )
    return PolicyChoice(name, estimator_name, sigma, half_life or estimator.default_half_life)


def parts(config: Config) -> tuple[type[Policy], type[Estimator]]:
    """The classes that serve a configuration, once they have accepted it."""
    choice = resolved(config.policy)
    policy, estimator = POLICIES[choice.name], ESTIMATORS[choice.estimator]
    if config.has_targets:
        _check_heeds_targets(choice, config.user_ids[min(config.targets)])
    policy.check(config)
    estimator.check(config)
    return policy, estimator


def _check_heeds_targets(choice: PolicyChoice, user_id: str) -> None:
    refusal = f"user {quoted(user_id)} has a target, which"
    if not POLICIES[choice.name].heeds_targets:
        able = " or ".join(name for name, policy in POLICIES.items() if policy.heeds_targets)
        raise InvalidError(f"{refusal} the policy {choice.name!r} cannot heed; use {able}")
    if ESTIMATORS[choice.estimator].is_the_papers:
        able = " or ".join(name for name, kind in ESTIMATORS.items() if not kind.is_the_papers)
        raise InvalidError(f"{refusal} the estimator {choice.estimator!r} cannot serve; use {able}")


def footprint(config: Config, id_count: int = 0) -> int:
    """A generous count of the bytes that a new access point holds, and works in as it decides.

    `id_count` is the number of ids that it remembers, if that is more than it has.
    """
    ids = max(id_count, sum(config.shape))
    entries = len(config.tables.costs)
    own = sum(part.footprint(config) for part in (*parts(config), Outages))
    links = config.shape[0] * config.shape[1]
    return 32_000 + 700 * ids + 48 * entries + 24 * links + own
