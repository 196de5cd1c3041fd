"""What would round robin do here?

    found = estimate(client.get_access_point(id), client.get_status(id), links)
    print(found.verdict)

Round robin is simulated on the network that `aoisched export` writes, and set against what the
scheduler has really achieved. So the access point's timing, which the server does not know, and
any time on its fallback count against the scheduler without being modelled.
"""

import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from statistics import fmean

import numpy as np

from aoisched.client import AccessPoint, AgeTarget, Condition, Status, TargetState, User
from aoisched.diagnosis.wording import number
from aoisched.sim import InputError
from aoisched.sim.durations import time_text
from aoisched.sim.export import scenario_text
from aoisched.sim.scenario import scenario_from
from aoisched.sim.targets import target_use
from aoisched.sim.world import World

LEAST_EPOCHS = 200
"""Before an access point has closed so many, its figures are mostly those of its start."""
_SIMULATED_EPOCHS = 20_000
_SIMULATED_GRANTS = 100_000
"""A simulation ends at the first of these two, after about a second."""
_LEAST_ROUNDS = 10
_WARM_UP_SHARE = 0.25
_LEVEL = 0.03
"""A difference of less than this share is not worth a claim."""


@dataclass(frozen=True)
class Performance:
    cost: float
    """Per epoch."""
    mean_age: float | None
    """In epochs, of the answering users that have no target. None if there are none."""
    missed_target_count: int


@dataclass(frozen=True)
class Comparison:
    scheduler: Performance
    round_robin: Performance
    target_count: int
    epoch_seconds: float
    caveats: Sequence[str] = ()

    @property
    def cost_ratio(self) -> float | None:
        """The scheduler's cost as a multiple of round robin's."""
        return self.scheduler.cost / self.round_robin.cost if self.round_robin.cost else None

    @property
    def verdict(self) -> str:
        claims, ratio = [], self.cost_ratio
        if self.target_count:
            ours, theirs = (self.target_count - side.missed_target_count for side in self._sides)
            claims.append(
                f"meets {ours:,} of {self.target_count:,} targets, "
                f"where round robin would meet {theirs:,}"
            )
        if ratio is not None and abs(ratio - 1) < _LEVEL:
            claims.append("costs about as much as round robin")
        elif ratio is not None:
            claims.append(
                f"costs {abs(ratio - 1):.0%} {'less' if ratio < 1 else 'more'} than round robin"
            )
        return f"The scheduler {', and '.join(claims)}." if claims else "Round robin costs nothing."

    def rows(self) -> list[tuple[str, str, str, str]]:
        """For a table: what is measured, the scheduler's figure, round robin's, and their ratio."""
        (ours, theirs), rows = self._sides, []
        if self.target_count:
            met = [self.target_count - side.missed_target_count for side in self._sides]
            texts = [f"{count:,} of {self.target_count:,}" for count in met]
            rows.append(("targets met", texts[0], texts[1], ""))
        if ours.cost or theirs.cost:
            ratio = "" if self.cost_ratio is None else f"{self.cost_ratio:.2f}"
            rows.append(("cost per epoch", number(ours.cost), number(theirs.cost), ratio))
        if ours.mean_age and theirs.mean_age:
            name = "mean age" + " without a target" * bool(self.target_count)
            name += "" if self.epoch_seconds else ", in epochs"
            texts = [time_text(age, self.epoch_seconds) for age in (ours.mean_age, theirs.mean_age)]
            rows.append((name, texts[0], texts[1], f"{ours.mean_age / theirs.mean_age:.2f}"))
        return rows

    @property
    def _sides(self) -> tuple[Performance, Performance]:
        return self.scheduler, self.round_robin


def check_estimable(status: Status) -> None:
    if not (status.users and status.channels):
        raise InputError("there is no estimate for round robin without users and channels")
    if status.epoch_count < LEAST_EPOCHS:
        raise InputError(
            f"there is no estimate for round robin before {LEAST_EPOCHS} epochs are closed"
        )


def estimate(
    access_point: AccessPoint, status: Status, links: Mapping[str, Mapping[str, float]]
) -> Comparison:
    """The arguments are those of `scenario_text`. Raises InputError if it cannot be estimated."""
    check_estimable(status)
    data = tomllib.loads(scenario_text(access_point, status, links))
    world = World(scenario_from(data, "the learned network", Path("learned.toml")), seed=1)
    # A dead user must begin as old as it is, or it would cost round robin too little.
    world.adopt_ages({user.id: user.age for user in status.users if user.id in world.user_index})
    answering = [user for user in status.users if user.condition != Condition.NOT_ANSWERING]

    at_once = min(len(access_point.users), len(access_point.channels))
    at_once = max(min(at_once, access_point.max_transmissions or at_once), 1)
    epochs = min(_SIMULATED_EPOCHS, _SIMULATED_GRANTS // at_once)
    played = _take_turns(world)
    measure(world, islice(played, round(_WARM_UP_SHARE * epochs)))
    theirs = measure(world, islice(played, epochs), {user.id for user in answering})

    ages = [user.mean_age for user in answering if user.epoch_count and not user.target]
    missed = sum(user.target_state == TargetState.MISSED for user in status.users)
    ours = Performance(status.recent_cost, fmean(ages) if ages else None, missed)
    target_count = sum(user.target is not None for user in access_point.users)
    caveats = _caveats(status, bool(links), epochs, at_once)
    return Comparison(ours, theirs, target_count, status.epoch_seconds, caveats)


def _take_turns(world: World) -> Iterator[object]:
    turns, access_point = world.round_robin(), world.access_point(world.scenario.id)
    while True:
        world.begin_epoch()
        yield world.transmit(turns(access_point))


def measure(
    world: World, played: Iterator[object], answering: Collection[str] | None = None
) -> Performance:
    """Of the epochs that `played` plays in the world, one for each item."""
    targets = [user.target or AgeTarget() for user in world.users]
    deadlines = np.array([target.max_age_epochs or np.inf for target in targets])
    has_deadlines, late = np.isfinite(deadlines).any(), np.zeros(len(deadlines))
    books, totals, ages = replace(world.books), world.totals(), world.ages
    for _ in played:
        if has_deadlines:
            late += (ages > deadlines) & world.present
            ages = world.ages
    cost = (world.books.total_cost - books.total_cost) / max(world.books.epochs - books.epochs, 1)
    _, age_sums, presence = world.totals() - totals
    late_shares = late / np.maximum(presence, 1)
    records = zip(world.users, presence, age_sums, late_shares, strict=True)
    return performance(cost, records, answering)


def performance(
    cost: float,
    records: Iterable[tuple[User, float, float, float]],
    answering: Collection[str] | None = None,
) -> Performance:
    """A record has a user, the epochs that it was there, the sum of its ages and its late share."""
    ages, missed = [], 0
    for user, epochs, age_sum, late_share in records:
        if epochs and user.target:
            missed += bool(target_use(user.target, late_share, age_sum / epochs) > 1)
        elif epochs and (answering is None or user.id in answering):
            ages.append(age_sum / epochs)
    return Performance(cost, fmean(ages) if ages else None, missed)


def _caveats(status: Status, has_links: bool, epochs: int, at_once: int) -> list[str]:
    caveats = []
    if has_links:
        caveats.append("Seldom used links may be worse than they look, which flatters round robin.")
    else:
        caveats.append("It takes all users' links to be alike; the estimator 'link' learns each.")
    if undecided := sum(user.target_state == TargetState.UNDECIDED for user in status.users):
        caveats.append(f"The scheduler's undecided targets ({undecided:,}) count as met.")
    intervals = [user.sampling.interval_epochs for user in status.users if user.sampling]
    if epochs < _LEAST_ROUNDS * max([len(status.users) / at_once, *intervals]):
        caveats.append(f"The {epochs:,} simulated epochs are few for users that send so seldom.")
    if status.missing_report_count > _LEVEL * status.epoch_count:
        caveats.append("Round robin is given every epoch, though many here have had no report.")
    return caveats
