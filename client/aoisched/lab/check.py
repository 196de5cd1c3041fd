"""Whether a scenario's targets are met: one long run of its policy, and one of round robin."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice

from threadpoolctl import threadpool_limits

from aoisched.client import Policy
from aoisched.core.limits import MAX_USERS
from aoisched.jit import prepare
from aoisched.lab.freshness import AgeRecord, UserResult, needed_epochs, worst_of
from aoisched.lab.load import Load, load_of
from aoisched.lab.run import ROUND_ROBIN, checked_policy, play
from aoisched.sim import InputError, Scenario
from aoisched.sim.files import Progress, shown
from aoisched.sim.policies import policy_notation
from aoisched.sim.world import World

_MOST_EPOCHS = 2_000_000
_WARM_UP_SHARE = 0.1
_STEP = 1_024


@dataclass(frozen=True)
class Verdict:
    """The verdict on one entry of a scenario's users, judged by its worst member."""

    kind: str
    user_count: int
    missed_count: int
    worst: UserResult
    worst_under_round_robin: UserResult
    load: float
    """Its members' part of the whole load."""
    impossible: str
    """Why no scheduler could meet it even for one user alone, if it is missed and that is so."""


@dataclass(frozen=True)
class Check:
    scenario: str
    policy: str
    seed: int
    epoch_seconds: float
    warm_up_epochs: int
    epochs: int
    """The number of epochs that are judged, after the warm-up."""
    needed_epochs: int
    """The length of a run in which chance seldom decides a verdict."""
    load: float
    """No scheduler could meet the targets with less of the capacity."""
    verdicts: Sequence[Verdict]
    """The verdicts, with the one that has the least margin first."""

    @property
    def is_met(self) -> bool:
        return not any(verdict.missed_count for verdict in self.verdicts)


@dataclass(frozen=True)
class Room:
    """How many more users of one kind fit."""

    kind: str
    more: int
    load: float
    """The load with that many more users."""
    most_by_bound: int
    """No scheduler could fit more than this, or the limit on users stops it there."""
    first_missed: str
    """The entry that one more user makes miss its target. Empty if `more` is `most_by_bound`."""


def kinds_of(scenario: Scenario) -> dict[str, list[str]]:
    """The users of each entry, by the entry's id. A trace's own users stand each for itself."""
    kinds: dict[str, list[str]] = {}
    for id, user in scenario.users.items():
        kinds.setdefault(user.id or id, []).append(id)
    return kinds


class Checker:
    """Judges so many `epochs` after a warm-up. By default they are enough for the targets."""

    def __init__(self, scenario: Scenario, epochs: int | None = None) -> None:
        if not scenario.has_targets:
            raise InputError(
                f"{scenario.id}: no user has a target, so there is nothing to check; "
                "write one as in target = { max_age = 20, late_share = 0.001 }"
            )
        self._policy_name = policy_notation(scenario.policy)
        self._policy = checked_policy(self._policy_name)
        self._needed = needed_epochs([*scenario.targets.values()])
        self._epochs = epochs or max(min(self._needed, _MOST_EPOCHS), scenario.epochs)
        self._warm_up = math.ceil(_WARM_UP_SHARE * self._epochs)
        self._scenario = replace(scenario, epochs=self._warm_up + self._epochs)

    def check(self, progress: Progress | None = None) -> Check:
        scenario, show = self._scenario, progress or (lambda done, total: None)
        total = 2 * scenario.epochs
        own = self._run(scenario, self._policy, lambda done: show(done, total))
        turns = self._run(scenario, Policy(ROUND_ROBIN), lambda n: show(scenario.epochs + n, total))
        load = load_of(scenario)
        verdicts = [
            _verdict(kind, [own[id] for id in ids], [turns[id] for id in ids], load)
            for kind, ids in kinds_of(scenario).items()
            if any(own[id].target for id in ids)
        ]
        if absent := [each.kind for each in verdicts if not each.worst.epoch_count]:
            raise InputError(
                f"{scenario.id}: user {shown(absent[0])} is not there in epochs "
                f"{self._warm_up + 1:,} to {scenario.epochs:,}, so its target cannot be judged"
            )
        verdicts.sort(key=lambda verdict: -verdict.worst.target_use)
        return Check(
            scenario.site or scenario.id,
            self._policy_name,
            scenario.seed,
            scenario.epoch_seconds,
            self._warm_up,
            self._epochs,
            self._needed,
            load.total,
            verdicts,
        )

    def check_kind(self, kind: str) -> None:
        """Raises InputError if `room_for` cannot search for this kind of user."""
        scenario = self._scenario
        if scenario.trace:
            raise InputError(f"{scenario.id}: a trace has no links for more users")
        if kind not in (kinds := kinds_of(scenario)):
            some = ", ".join(map(shown, islice(kinds, 8)))
            raise InputError(f"{scenario.id}: no entry of users has the id {shown(kind)} ({some})")
        if not scenario.users[kinds[kind][0]].target:
            raise InputError(
                f"{scenario.id}: {shown(kind)} has no target, so any number of them fit: "
                "they share what the targets leave"
            )

    def room_for(self, kind: str, progress: Progress | None = None) -> Room:
        """Finds by bisection how many more users fit. The scenario must meet its targets."""
        self.check_kind(kind)
        show, epochs = progress or (lambda done, total: None), self._scenario.epochs

        def load(more: int) -> float:
            return load_of(_with_more(self._scenario, kind, more)).total

        most = _most(lambda more: load(more) <= 1, MAX_USERS - len(self._scenario.users))
        fits, too_many, first_missed = 0, most + 1, ""
        for run in count():
            if too_many - fits == 1:
                break
            more, runs = (fits + too_many) // 2, run + (too_many - fits - 1).bit_length()

            def on_step(done: int, before: int = run * epochs, total: int = runs * epochs) -> None:
                show(before + done, total)

            larger = _with_more(self._scenario, kind, more)
            worst = worst_of([*self._run(larger, self._policy, on_step, stop_early=True).values()])
            if worst.target_use <= 1:
                fits = more
            else:
                too_many, first_missed = more, larger.users[worst.id].id
        return Room(kind, fits, load(fits), most, first_missed)

    def _run(
        self,
        scenario: Scenario,
        policy: Policy,
        on_step: Callable[[int], None],
        stop_early: bool = False,
    ) -> dict[str, UserResult]:
        """With `stop_early`, it ends once a target is missed whatever the other epochs bring."""
        prepare()
        world = World(scenario, scenario.seed)
        record, played = AgeRecord(world), play(world, policy, scenario.epochs)
        with threadpool_limits(1):
            while (done := world.books.epochs) < scenario.epochs:
                on_step(done)
                if done < self._warm_up:
                    deque(islice(played, min(_STEP, self._warm_up - done)), maxlen=0)
                else:
                    record.watch(world, played, min(_STEP, scenario.epochs - done))
                if stop_early and record.least_uses(self._epochs).max() > 1:
                    break
        return {result.id: result for result in record.results()}


def _verdict(kind: str, own: list[UserResult], turns: list[UserResult], load: Load) -> Verdict:
    missed = [user.id for user in own if user.target_use > 1]
    return Verdict(
        kind,
        len(own),
        len(missed),
        worst_of(own),
        worst_of(turns),
        sum(load.shares.get(user.id, 0.0) for user in own),
        next((load.impossible[id] for id in missed if id in load.impossible), ""),
    )


def _most(fits: Callable[[int], bool], limit: int) -> int:
    """The highest number up to the limit that fits. It doubles first, as small ones are quick."""
    low, high = 0, limit + 1
    while high - low > 1:
        trial = min((low + high) // 2, 2 * low + 1)
        low, high = (trial, high) if fits(trial) else (low, trial)
    return low


def _with_more(scenario: Scenario, kind: str, more: int) -> Scenario:
    """Adds users at the end of the list, so that the seed draws the same links for the others."""
    model = kinds_of(scenario)[kind][-1]
    names = (f"+{number}" for number in count(1))
    ids = [*islice((name for name in names if name not in scenario.users), more)]
    declared, undeclared = (
        [replace(a, user_ids=[*a.user_ids, *ids]) if model in a.user_ids else a for a in absences]
        for absences in (scenario.absences, scenario.undeclared_absences)
    )
    users = scenario.users | dict.fromkeys(ids, scenario.users[model])
    return replace(scenario, users=users, absences=declared, undeclared_absences=undeclared)
