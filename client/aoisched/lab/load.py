"""The load of a scenario's targets: the least share of its capacity in which they could be met.

It is a lower bound for every scheduler, so at a load above 1 none can meet them all. It allows for
lossy links, budgets and the slots in which nobody can send. It takes feedback to be instant, and
leaves out fades, jams and contention for single slots, which can only add to what is needed.

A user alone needs the fewest deliveries under a threshold policy: wait until age θ, and then try
in every epoch. A linear program then shares out the channels and their blocks, on average.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from aoisched.client import AgeTarget
from aoisched.client._driver.absences import Calendar
from aoisched.core.arrays import Floats, Matrix
from aoisched.core.formulas.bound import occupancy
from aoisched.core.network.blocks import most_at_once
from aoisched.sim import Scenario
from aoisched.sim.schema import ChannelSection, UserSection, bounds
from aoisched.sim.world import World

_ROUNDING = 1e-9
_NO_FADING = dict.fromkeys(("fading", "link_fading", "bursts", "link_bursts"))


@dataclass(frozen=True)
class Load:
    total: float
    """The load of all targets that are not `impossible`."""
    shares: dict[str, float]
    """By user: its part of the total."""
    impossible: dict[str, str]
    """By user: why its target could not be met even with the network to itself."""


class _Supply(NamedTuple):
    """The resources are the channels, and then the blocks if some channels overlap."""

    needs: Matrix
    """(M, resources): 1 where a grant on the channel takes the resource."""
    usable: Floats
    """The share of epochs in which each resource can be used."""
    capacity: float
    """The mean number of transmissions that an epoch can carry."""
    widths: Floats
    """(M,): the weight of a grant in a user's share of the load."""


def least_deliveries(target: AgeTarget, rate: float) -> float:
    """Returns the fewest deliveries per epoch that meet a target at this success rate ρ.

    The result is infinite if no policy meets the target.
    """
    max_age, late_share, mean_age = target.max_age_epochs, target.late_share, target.mean_age_epochs
    if not rate:
        return math.inf

    def cycle(threshold: int) -> float:
        return threshold - 1 + 1 / rate

    def late(threshold: int) -> float:
        return float((1 - rate) ** (max_age - threshold + 1)) / rate / cycle(threshold)

    def mean(threshold: int) -> float:
        variance = (1 - rate) / rate**2
        return (cycle(threshold) + 1 + variance / cycle(threshold)) / 2

    needs = [_mixed(mean, cycle, mean_age, math.ceil(2 * mean_age) + 1)] if mean_age else []
    if max_age and late(max_age) <= late_share:
        needs.append((1 - late_share) / max_age)  # A delivery keeps at most D epochs on time.
    elif max_age:
        needs.append(_mixed(late, cycle, late_share, max_age))
    return max(needs)


def _mixed(
    figure: Callable[[int], float], cycle: Callable[[int], float], allowed: float, too_high: int
) -> float:
    """Mixes two adjacent thresholds so that `figure` equals `allowed`. Returns the deliveries."""
    low, high = 1, too_high
    if figure(low) > allowed * (1 + _ROUNDING):
        return math.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if figure(middle) <= allowed else (low, middle)
    weight = max(allowed - figure(low), 0) / ((figure(high) - figure(low)) or 1)
    return (1 - weight) / cycle(low) + weight / cycle(high)


def load_of(scenario: Scenario) -> Load:
    """Computes the load of the network that the seed draws, without users that come and go."""
    rates, supply = _best_rates(scenario), _supply(scenario)
    usable = supply.usable[: len(rates)]
    targets, needs, budgets, impossible = scenario.targets, {}, [], {}
    for n, (id, user) in enumerate(scenario.users.items()):
        if id not in targets or user.joins_at > 1 or user.leaves_at or user.churn:
            continue
        best = rates[usable > 0, n].max(initial=0)
        need = least_deliveries(targets[id], best)
        if obstacle := _obstacle(user, targets[id], best, need):
            impossible[id] = obstacle
        else:
            needs[n] = need
            budgets.append(user.max_grant_share or 1.0)
    if not needs:
        return Load(0.0, {}, impossible)
    total, used = _share_out(
        rates[:, list(needs)] * (usable > 0)[:, None], [*needs.values()], budgets, supply
    )
    ids = list(scenario.users)
    shares = zip(needs, (total * used / used.sum()).tolist(), strict=True)
    return Load(total, {ids[n]: share for n, share in shares}, impossible)


def _obstacle(user: UserSection, target: AgeTarget, rate: float, need: float) -> str:
    if not rate:
        return "nothing of it gets through"
    if math.isinf(need):
        return f"its best link delivers {rate:.0%}, too little even with a grant in every epoch"
    if 0 < user.max_grant_share < need / rate * (1 - _ROUNDING):
        return (
            f"it needs a grant in at least {need / rate:.3g} of the epochs, "
            f"and its max_grant_share is {user.max_grant_share:g}"
        )
    # Each sample can be delivered once, however good the link is.
    period = bounds(user.sampling.period)[0] if user.sampling and not user.sampling.changes else 1
    if least_deliveries(target, 1) * period > 1 + _ROUNDING:
        return "its sensor takes too few samples"
    return ""


def _best_rates(scenario: Scenario) -> Matrix:
    """(M, N): rates that no link exceeds in any epoch."""
    if scenario.trace:
        return np.ones((len(scenario.channels), len(scenario.users)))
    users = {
        id: u.model_copy(update=_NO_FADING | {"outages": []}) for id, u in scenario.users.items()
    }
    channels = scenario.channels.items()
    calm = {id: each.model_copy(update={"changes": [], "bursts": None}) for id, each in channels}
    rates = World(
        replace(scenario, users=users, channels=calm, jams=()), scenario.seed
    ).rates.copy()
    rates[[_can_improve(channel) for _, channel in channels]] = 1
    for n, user in enumerate(scenario.users.values()):
        if any(outage.starts_at == 1 and not outage.back_at for outage in user.outages):
            rates[:, n] = 0
    return rates


def _can_improve(channel: ChannelSection) -> bool:
    rates = [change.success_rate or 0 for change in channel.changes]
    rates.append(channel.bursts.success_rate if channel.bursts else 0)
    return max(rates) > bounds(channel.success_rate or 0)[0]


def _supply(scenario: Scenario) -> _Supply:
    absences = [*scenario.absences, *scenario.undeclared_absences]
    calendar, limit = Calendar(absences), scenario.max_transmissions or len(scenario.channels)
    slots = min(math.lcm(*(each.period for each in absences)), scenario.epochs)
    blocks, needs = scenario.blocks or [()] * len(scenario.channels), np.eye(len(scenario.channels))
    if scenario.blocks:
        needs = np.hstack([needs, occupancy(blocks)])
    usable, transmissions = np.zeros(needs.shape[1]), 0
    absent = map(calendar.absent, range(slots))
    for away, count in Counter(each.channels for each in absent if not each.everyone).items():
        free = [m for m, id in enumerate(scenario.channels) if id not in away]
        usable += count * needs[free].any(axis=0)
        transmissions += count * min(most_at_once(blocks[m] for m in free), limit)
    widths = np.array([len(own) or 1.0 for own in blocks])
    return _Supply(needs, usable / slots, transmissions / slots, widths)


def _share_out(
    rates: Matrix, needs: list[float], budgets: list[float], supply: _Supply
) -> tuple[float, Floats]:
    """The least load, and the spectrum that each user takes an epoch at that load.

    The variables are the load and x[m, n], the share of user n's deliveries that channel m carries.
    That keeps them near 1, however slow a target is.
    """
    channels, users = np.nonzero(rates)
    links, grants = np.arange(len(users)), np.array(needs)[users] / rates[channels, users]
    by_user = sparse.csr_array((np.ones(len(users)), (users, links)))
    by_channel = sparse.csr_array((grants, (channels, links)), shape=(len(rates), len(links)))
    own_grants = sparse.csr_array((grants / np.array(budgets)[users], (users, links)))
    by_resource = sparse.csr_array(supply.needs.T) @ by_channel
    use = sparse.vstack([by_resource, sparse.csr_array(grants[None]), own_grants, -by_user])
    room = np.concatenate([supply.usable, [supply.capacity], np.zeros(2 * len(needs))])
    limits = [0.0] * (len(supply.usable) + 1) + [1 + 1e-6] * len(needs) + [-1.0] * len(needs)
    solution = linprog(
        np.append(np.zeros(len(links)), 1),
        A_ub=sparse.hstack([use, sparse.csr_array(-room[:, None])]),  # type: ignore[arg-type]
        b_ub=limits,
    )
    if solution.x is None or solution.fun is None or not solution.success:
        # As if each user had its best channel: looser, and still a bound.
        least = np.array(needs) / rates.max(axis=0)
        return float(least.sum() / supply.capacity), least
    return float(solution.fun), by_user @ (grants * supply.widths[channels] * solution.x[:-1])
