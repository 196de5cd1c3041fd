"""Who answers. A user that keeps missing its grants must not keep them from the others.

A miss is a lost transmission or a grant left unused. A run of misses has three stages:

1. While it could well be chance, nothing changes.
2. Once it is unlikely, or starves others, the user waits for its turn, as under round robin.
3. Once others have also been heard where it failed, the user *does not answer*. Its tries grow
   rare, and its losses no longer count against the channels.

In a jam nobody is heard, so nobody reaches the third stage. One answer ends a run. All waits are on
the tally's clock, so they do not depend on how the epochs are numbered.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any, ClassVar, Self

from aoisched.core.estimators.tally import Tally
from aoisched.core.learner import Evidence, Kept, Learner
from aoisched.core.network.config import Config

SHORTEST_RUN = 6
LONGEST_RUN = 128
UNLIKELY = 5e-4
STRIKES = 3
PROBE_SHARE = 0.05
"""Of all transmissions, for the users that do not answer."""
PROBE_COST_SHARE = 0.005
"""Of such a user's holding cost, for the cost of its transmissions."""
PROBE_WAITS = 20, 300

_FIRST_HABIT = 0.25
_HABIT_STEP = 0.125
_STARVING_TURNS = 4
_LONGEST_THRIFTY_WAIT = 128
_FLAKY_HABIT = 1.5
_CROWDED_TURN = 6
_LATELY = 3
_NO_CHANNEL = -1


def patience(habit: float) -> int:
    """The shortest unlikely run, for a user that misses `habit` times for each answer."""
    if habit <= _FIRST_HABIT:
        return SHORTEST_RUN
    length = math.log(UNLIKELY) / math.log(habit / (1 + habit))
    return min(max(math.ceil(length), SHORTEST_RUN), LONGEST_RUN)


@dataclass(slots=True)
class Run:
    misses: int = 0
    losses: int = 0
    strikes: int = 0
    """The misses for which another user's answer has cleared the channel."""
    wait: int = 0
    """Between its tries; 0 in the first stage."""
    due: int = 0
    """When that wait ends."""
    is_absent: bool = False
    """The third stage."""
    lost_on: list[int] = field(default_factory=list)
    """The channel of each loss that may yet be excused."""
    lately_on: list[int] = field(default_factory=list)
    """The channels of its latest few losses."""


class Attendance(Learner):
    STATE: ClassVar[Mapping[str, str]] = {
        "habits": "n",
        "worst_habits": "n",
        "last_turn": "n",
        "last_answer": "m",
        "last_grant_used": "",
        "runs": "*",
    }

    def __init__(self, config: Config, tally: Tally, *, acts: bool, per_link: bool) -> None:
        """Unless it `acts`, it only watches."""
        super().__init__(config)
        channels, users = config.shape
        self.acts = acts
        self._tally = tally
        self._rates_tell_users_apart = per_link
        self.turn = math.ceil(users / max(config.capacity, 1))
        """The reports in which round robin would serve everyone."""
        self._mean_cost = float(config.transmission_costs.sum()) / max(channels, 1)
        self.habits = [_FIRST_HABIT] * users
        """Each user's losses for one answer, on a fading average."""
        self.worst_habits = [0.0] * users
        """The highest habit of a user whose link comes and goes; 0 for the others."""
        self.last_turn = [0] * users
        """When each user last had a grant, or was not available for one."""
        self.last_answer = [0] * channels
        self.last_grant_used = 0
        self.runs: dict[int, Run] = {}

    def absent_users(self) -> list[int]:
        return [user for user, run in self.runs.items() if run.is_absent]

    def overlooked_users(self, now: int) -> list[int]:
        """Those that have missed more than is usual for them, and have had no grant for long."""
        return [
            user
            for user, run in self.runs.items()
            if now - self.last_turn[user] >= PROBE_WAITS[0]
            and now >= max(run.due, self.last_turn[user] + self._probe_wait(user))
            and 2 * run.misses >= patience(self.habits[user])
        ]

    def was_reliable(self, user: int) -> bool:
        return max(self.habits[user], self.worst_habits[user]) <= _FLAKY_HABIT

    def maligned_channels(self) -> list[int]:
        """Idle ones whose estimate rests largely on users that may yet turn out to be dead."""
        tally, channels = self._tally, self.config.channels
        if len(self.runs) == len(self.habits) or min(tally.last_attempt) == tally.reports:
            return []
        losses = Counter(channel for run in self.runs.values() for channel in run.lost_on)
        return [
            m
            for m, count in losses.items()
            if tally.last_attempt[m] < tally.reports
            and 3 * count >= tally.attempts[m] - tally.excused[m]
            and channels[m].known_success_rate is None
        ]

    def observe(self, evidence: Evidence) -> None:
        now, runs = self._tally.reports + 1, self.runs
        habits, last_turn, last_answer = self.habits, self.last_turn, self.last_answer
        for channel, user, heard in zip(
            evidence.channels, evidence.users, evidence.heard, strict=True
        ):
            if heard:
                last_answer[channel] = now
            if user < 0:
                continue
            if not heard:
                self._miss(user, channel, last_answer[channel], now)
            elif user in runs:
                self._end_run(user)
            else:
                habits[user] *= 1 - _HABIT_STEP
            last_turn[user] = now
        if evidence.silent_users is not None:
            if True in evidence.heard:
                self.last_grant_used = now
            for user in evidence.silent_users:
                self._miss(user, _NO_CHANNEL, self.last_grant_used, now)
                last_turn[user] = now

    def pass_over(self, users: Sequence[int]) -> None:
        """They are unavailable, so nobody outbids them."""
        for user in users:
            if user not in self.runs:
                self.last_turn[user] = self._tally.reports

    def _miss(self, user: int, channel: int, last_cleared: int, now: int) -> None:
        if (run := self.runs.get(user)) is None:
            lost = [] if channel == _NO_CHANNEL else [channel]
            self.runs[user] = Run(1, len(lost), 0, 0, 0, False, lost, lost.copy())
            return
        if last_cleared >= self.last_turn[user]:
            run.strikes += 1
        run.misses += 1
        if channel != _NO_CHANNEL:
            run.losses += 1
            run.lately_on = [*run.lately_on[1 - _LATELY :], channel]
            if len(run.lost_on) < LONGEST_RUN:
                run.lost_on.append(channel)
        if run.misses < SHORTEST_RUN:
            return
        # How often a link fails says nothing about grants that are not used.
        habit = 0 if channel == _NO_CHANNEL else max(self.habits[user], self.worst_habits[user])
        oddness = run.misses / patience(habit)
        run.is_absent = run.strikes >= STRIKES and (run.is_absent or oddness >= 1)
        if run.is_absent and self.acts:
            self._tally.excuse(run.lost_on)
            run.lost_on.clear()
        if now > run.due:  # A try on a spare channel does not put off the next real one.
            run.wait = self._wait(user, run, oddness) if oddness >= 1 else 0
            if run.wait < self.turn and self._crowds_out_others(now):
                run.wait = self.turn
            run.due = now + run.wait

    def _crowds_out_others(self, now: int) -> bool:
        """With one rate a channel, a poor user's score is too high, and others may starve."""
        long_ago = now - _STARVING_TURNS * self.turn
        if self._rates_tell_users_apart or min(self.last_turn) >= long_ago:
            return False
        return any(last < long_ago and n not in self.runs for n, last in enumerate(self.last_turn))

    def _wait(self, user: int, run: Run, oddness: float) -> int:
        """It grows slowly while one poor user is likely, and fast when many fail at once."""
        if run.strikes < STRIKES:
            return self.turn
        share = self.turn / len(self.habits)
        absent = [other for other in self.runs.values() if other.is_absent]
        peers = sum(other.misses <= 2 * run.misses for other in absent)
        grown = oddness**3 * peers * share
        # Where users wait long as it is, each probe delays more of them.
        budget = PROBE_SHARE * min(_CROWDED_TURN / self.turn, 1)
        affordable = min(len(absent) * share / budget, PROBE_WAITS[1])
        return round(min(grown, max(affordable, self._probe_wait(user))))

    def _probe_wait(self, user: int) -> float:
        """The least that is left between probes, however much room there is."""
        shortest, cost = max(PROBE_WAITS[0], self.turn), self._mean_cost
        budget = PROBE_COST_SHARE * self.config.tables.last_costs.item(user)
        return max(shortest, cost and cost / max(budget, cost / _LONGEST_THRIFTY_WAIT))

    def _end_run(self, user: int) -> None:
        before = self.habits[user]
        self.habits[user] = habit = before + _HABIT_STEP * (self.runs.pop(user).losses - before)
        # One long run is an outage. Another soon after it shows a link that comes and goes.
        if before > _FLAKY_HABIT:
            self.worst_habits[user] = max(habit, self.worst_habits[user])

    def state(self) -> dict[str, Any]:
        return super().state() | {"runs": [(n, *astuple(run)) for n, run in self.runs.items()]}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self.runs = {}
        for user, *fields, lost_on, lately_on in state["runs"]:
            self.runs[user] = run = Run(*fields)
            run.lost_on, run.lately_on = list(lost_on), list(lately_on)

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        self.last_turn = [self._tally.reports] * len(self.last_turn)
        super().inherit(old, channels, users)
        new_channels, new_users = channels.moves(), users.moves()
        self.runs = {new_users[n]: run for n, run in old.runs.items() if n in new_users}
        for run in self.runs.values():
            run.lately_on = [new_channels[m] for m in run.lately_on if m in new_channels]
            run.lost_on = [new_channels[m] for m in run.lost_on if m in new_channels]
