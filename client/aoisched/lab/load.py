"""The load of a scenario's targets: the least share of its capacity in which they could be met.

It is a lower bound for every scheduler, so at a load above 1 none can meet them all. It allows for
lossy links, budgets and the slots in which nobody can send. It takes feedback to be instant, and
leaves out fades, jams and contention for single slots, which can only add to what is needed.

A user alone needs the fewest deliveries under a threshold policy: wait until age θ, and then try
in every epoch. A linear program then shares out the channels, on average, for those deliveries.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from aoisched.client import AgeTarget
from aoisched.client._driver.absences import Calendar
from aoisched.core.arrays import Floats, Matrix
from aoisched.sim import Scenario
from aoisched.sim.schema import ChannelSection, UserSection, bounds
from aoisched.sim.world import World

_ROUNDING = 1e-9
_NO_SHADOWS = dict.fromkeys(("fading", "link_fading", "bursts", "link_bursts"))


@dataclass(frozen=True)
class Load:
    total: float
    """Of the targets that are not `impossible`."""
    shares: dict[str, float]
    """By user: its part of the total."""
    impossible: dict[str, str]
    """By user: why its target could not be met even with the network to itself."""


def least_deliveries(target: AgeTarget, rate: float) -> float:
    """Per epoch, on a link with this success rate ρ. Infinite if no policy meets the target."""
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
    """The deliveries of the mix of two adjacent thresholds whose figure is just what is allowed."""
    low, high = 1, too_high
    if figure(low) > allowed * (1 + _ROUNDING):
        return math.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if figure(middle) <= allowed else (low, middle)
    weight = max(allowed - figure(low), 0) / ((figure(high) - figure(low)) or 1)
    return (1 - weight) / cycle(low) + weight / cycle(high)


def load_of(scenario: Scenario) -> Load:
    """For the network that its seed draws. Users that come and go are left out."""
    rates, (usable, capacity) = _best_rates(scenario), _usable_shares(scenario)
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
    total, grants = _share_out(
        rates[:, list(needs)] * (usable > 0)[:, None], [*needs.values()], budgets, usable, capacity
    )
    ids = list(scenario.users)
    shares = zip(needs, (total * grants / grants.sum()).tolist(), strict=True)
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
        id: u.model_copy(update=_NO_SHADOWS | {"outages": []}) for id, u in scenario.users.items()
    }
    channels = scenario.channels.items()
    calm = {id: each.model_copy(update={"changes": [], "bursts": None}) for id, each in channels}
    rates = World(replace(scenario, users=users, channels=calm), scenario.seed).rates.copy()
    rates[[_can_improve(channel) for _, channel in channels]] = 1
    for n, user in enumerate(scenario.users.values()):
        if any(outage.starts_at == 1 and not outage.back_at for outage in user.outages):
            rates[:, n] = 0
    return rates


def _can_improve(channel: ChannelSection) -> bool:
    rates = [change.success_rate or 0 for change in channel.changes]
    rates.append(channel.bursts.success_rate if channel.bursts else 0)
    return max(rates) > bounds(channel.success_rate or 0)[0]


def _usable_shares(scenario: Scenario) -> tuple[Floats, float]:
    """The share of epochs in which each channel can be used, and the transmissions an epoch."""
    absences = [*scenario.absences, *scenario.undeclared_absences]
    calendar, limit = Calendar(absences), scenario.max_transmissions or len(scenario.channels)
    slots = min(math.lcm(*(each.period for each in absences)), scenario.epochs)
    usable, transmissions = np.zeros(len(scenario.channels)), 0
    for slot in range(slots):
        if not (absent := calendar.absent(slot)).everyone:
            usable += (free := [id not in absent.channels for id in scenario.channels])
            transmissions += min(sum(free), limit)
    return usable / slots, transmissions / slots


def _share_out(
    rates: Matrix, needs: list[float], budgets: list[float], usable: Floats, capacity: float
) -> tuple[float, Floats]:
    """The least load, and each user's grants an epoch at that load.

    The variables are the load and x[m, n], the share of user n's deliveries that channel m carries.
    That keeps them near 1, however slow a target is.
    """
    channels, users = np.nonzero(rates)
    links, grants = np.arange(len(users)), np.array(needs)[users] / rates[channels, users]
    by_user = sparse.csr_array((np.ones(len(users)), (users, links)))
    by_channel = sparse.csr_array((grants, (channels, links)), shape=(len(rates), len(links)))
    own_grants = sparse.csr_array((grants / np.array(budgets)[users], (users, links)))
    use = sparse.vstack([by_channel, sparse.csr_array(grants[None]), own_grants, -by_user])
    supply = np.concatenate([usable, [capacity], np.zeros(2 * len(needs))])
    limits = [0.0] * (len(rates) + 1) + [1 + 1e-6] * len(needs) + [-1.0] * len(needs)
    solution = linprog(  # type: ignore[call-overload]  # Its stubs know no sparse matrix.
        np.append(np.zeros(len(links)), 1),
        A_ub=sparse.hstack([use, sparse.csr_array(-supply[:, None])]),
        b_ub=limits,
    )
    if not solution.success:  # As if each user had its best channel: looser, and still a bound.
        least = np.array(needs) / rates.max(axis=0)
        return float(least.sum() / capacity), least
    return float(solution.fun), by_user @ (grants * solution.x[:-1])
