"""Plays a scenario against the service's own core, in this process."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from aoisched.client import AccessPoint as Description
from aoisched.client import Measurement, Outcome, Policy, RoundRobin, User
from aoisched.client._driver.absences import Absent, without
from aoisched.client._driver.fallback import reassigned
from aoisched.core.access_point import AccessPoint
from aoisched.core.arrays import Floats, Matrix
from aoisched.core.beliefs.all import Beliefs
from aoisched.core.beliefs.rates import Estimator
from aoisched.core.catalog import resolved
from aoisched.core.errors import RefusedError
from aoisched.core.messages import EMPTY, UNHEARD, Question, Report, Restriction
from aoisched.core.network import config as core
from aoisched.core.network.costs import CostTables
from aoisched.lab.optimum import Problem
from aoisched.sim import InputError
from aoisched.sim.policies import parse_policy
from aoisched.sim.world import World

ROUND_ROBIN = "round-robin"
"""A baseline that needs no scheduler."""
BLIND = "+blind"
KNOWN = "known"
"""An estimator that exists only in the lab: it is told the radio's true rates every epoch."""


def checked_policy(text: str) -> Policy:
    policy = parse_policy(text.replace(BLIND, "", 1))
    if policy.name == ROUND_ROBIN:
        if policy != Policy(ROUND_ROBIN):
            raise InputError(f"policy {text!r}: round robin learns nothing, so it takes no options")
        return policy
    try:
        resolved(_choice(policy))
    except RefusedError as error:
        raise InputError(f"policy {text!r}: {error}") from None
    if policy.name == "idx-v-r-q" and policy.estimator == KNOWN:
        raise InputError(f"policy {text!r}: Q-learning with known rates is just 'idx-v-r+known'")
    return policy


def _core_config(description: Description) -> core.Config:
    return core.Config.of(
        description.id,
        _core_users(description.users),
        [core.Channel(**vars(channel)) for channel in description.channels],
        _choice(description.policy),
        description.max_transmissions,
    )


def _core_users(users: Sequence[User]) -> list[core.User]:
    return [
        core.User(
            user.id,
            user.holding_costs,
            user.max_grant_share,
            core.AgeTarget(**vars(user.target)) if user.target else None,
        )
        for user in users
    ]


def _core_report(
    epoch: int, outcomes: Sequence[Outcome], measurements: Sequence[Measurement], blind: bool
) -> Report:
    heard, samples = [], []
    for outcome in outcomes:
        user_id, channel_id, delivered = outcome
        if vars(outcome) and not blind:
            age = UNHEARD if outcome.unheard else outcome.sample_age_epochs or EMPTY
            samples.append((user_id, age))
        heard.append((user_id, channel_id, delivered or outcome.empty))
    return Report(epoch, heard, samples, [(m.user_id, m.signal_db) for m in measurements])


def _restrictions(world: World, epochs: range) -> list[Restriction]:
    return [(epoch, *absent) for epoch in epochs if any(absent := world.unavailable(epoch))]


def _choice(policy: Policy) -> core.PolicyChoice:
    choice = core.PolicyChoice(**vars(policy))
    return choice._replace(estimator="") if policy.estimator == KNOWN else choice


def play(world: World, policy: Policy, epochs: int, blind: bool = False) -> Iterator[list[Outcome]]:
    """Yields each epoch's outcomes. The costs are in the world's books.

    A `blind` policy is told that every answer was a fresh sample.
    """
    if policy.name == ROUND_ROBIN:
        return _take_turns(world, epochs)
    return _follow_plans(world, policy, epochs, blind)


class _Planned:
    """The epochs that wait to be played. As in a driver, the grants of users who have left since
    go to others. Users with a budget get none of those."""

    def __init__(self, world: World) -> None:
        self._world, self._spares = world, RoundRobin()
        self._epochs: deque[tuple[list[tuple[str, str]], frozenset[str]]] = deque()
        self.note_members()

    def __len__(self) -> int:
        return len(self._epochs)

    def note_members(self) -> None:
        self.access_point = self._world.access_point(self._world.scenario.id)
        self._members = frozenset(user.id for user in self.access_point.users)

    def add(self, epochs: Iterable[list[tuple[str, str]]]) -> None:
        self._epochs += ((pairs, self._members) for pairs in epochs)

    def play_next(self) -> list[Outcome]:
        pairs, planned_for = self._epochs.popleft()
        if planned_for is self._members:
            return self._world.transmit(pairs)
        channel_ids = {channel.id for channel in self.access_point.channels}
        grants = reassigned(pairs, planned_for, self._members, channel_ids, self._improvise)
        return self._world.transmit(grants)

    def _improvise(self, taken: Absent) -> list[tuple[str, str]]:
        users, channels = self._world.unavailable(epoch := self._world.books.epochs + 1)
        users += [user.id for user in self.access_point.users if user.max_grant_share]
        barred = Absent(taken.users.union(users), taken.channels.union(channels))
        return self._spares(without(self.access_point, barred), epoch)


def _take_turns(world: World, epochs: int) -> Iterator[list[Outcome]]:
    """Plays round robin. It plans frames ahead too, so it learns of a join just as late."""
    turns, frame, lead = world.round_robin(), world.scenario.frame, world.scenario.lead
    planned = _Planned(world)
    for _ in range(epochs):
        if any(world.begin_epoch()):
            planned.note_members()
        while len(planned) <= lead:
            planned.add(turns(planned.access_point) for _ in range(frame))
        yield planned.play_next()


def _follow_plans(
    world: World, policy: Policy, epochs: int, blind: bool
) -> Iterator[list[Outcome]]:
    frame, lead = world.scenario.frame, world.scenario.lead
    try:
        description = replace(world.access_point(world.scenario.id), policy=policy)
        access_point = AccessPoint(_core_config(description))
        reports: list[Report] = []
        planned = _Planned(world)
        for epoch in range(1, epochs + 1):
            joined, left = world.begin_epoch()
            if joined or left:
                if not world.is_reported:  # The change must not reach back over that epoch.
                    reports.append(Report(epoch - 1, []))
                access_point.handle(reports, None)
                reports = []
                change = core.Change(users=_core_users(joined), remove_user_ids=left)
                access_point.reconfigure(change.applied_to(access_point.config))
                planned.note_members()
            beliefs = access_point.beliefs
            if policy.estimator == KNOWN and not isinstance(beliefs.estimator, _TrueRates):
                beliefs.estimator = _TrueRates(beliefs, world, access_point.policy.takes_link_rates)
                beliefs.heeds_outages = False
            while len(planned) <= lead:
                first = epoch + len(planned)
                absent = world.scenario.absences and _restrictions(
                    world, range(first, first + frame)
                )
                question = Question(first, (), (), frame, absent or ())
                decisions = access_point.handle(reports, question).decisions
                planned.add([grant[:2] for grant in each.assignments] for each in decisions)
                reports = []
            outcomes = planned.play_next()
            if world.is_reported:
                reports.append(_core_report(epoch, outcomes, world.measurements(), blind))
            yield outcomes
    except RefusedError as error:
        raise InputError(f"{world.scenario.id}: {error}") from None


def problem_of(world: World) -> Problem:
    """The network as it is in the world's current epoch."""
    users = world.access_point(world.scenario.id).users
    return Problem(
        CostTables.of([user.holding_costs or [0.0] for user in users]),
        _one_column_if_alike(world.rates[:, world.present]),
        np.array([channel.transmission_cost for channel in world.channels]),
        world.scenario.max_transmissions,
        np.array([user.max_grant_share for user in users]),
        world.scenario.blocks,
    )


def _one_column_if_alike(rates: Floats) -> Floats:
    return rates[:, :1].copy() if (rates == rates[:, :1]).all() else rates


class _TrueRates(Estimator):
    """An estimator that reads the simulator's true rates, outages included."""

    is_the_papers = True

    def __init__(self, beliefs: Beliefs, world: World, per_link: bool) -> None:
        super().__init__(beliefs.config)
        self.channels[:] = beliefs.estimator.channels
        self._world = world
        self._users = np.array([world.user_index[id] for id in self.config.user_ids], dtype=int)
        self._per_link = per_link

    def estimate(self, epoch: int, clear: bool = False) -> Matrix:
        rates = _one_column_if_alike(self._world.rates.take(self._users, axis=1))
        if not self._per_link and rates.size:
            rates = rates.mean(axis=1, keepdims=True)
        return np.ascontiguousarray(rates)
