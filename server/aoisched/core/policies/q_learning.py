"""idx-v-r-q: the refined policy, with indices from synchronous two-timescale Q-learning."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from aoisched.core.arrays import Bools, Floats, IntMatrix, Matrix
from aoisched.core.beliefs.outages import COUNTED, EXCUSED
from aoisched.core.limits import check_limit
from aoisched.core.messages import EMPTY
from aoisched.core.network.config import Config
from aoisched.core.policies.base import Scoring
from aoisched.core.policies.whittle import RefinedValueIndex
from aoisched.core.stateful import Kept

MAX_CELLS = 500_000


def step_sizes(updates: Floats) -> tuple[Floats, Floats]:
    """η_Q and η_λ after so many updates. η_λ/η_Q falls to 0: λ is the slow, outer loop."""
    return 0.5 / (1 + updates / 10) ** 0.6, 0.05 / (1 + updates / 50)


def q_targets(q: Floats, costs: Floats, charges: Floats, delivered: Bools) -> Floats:
    """c(s, a) + λ·a + Q(s′, π_θ(s′)) for every threshold θ, age s and action a.

    `q` and the result are (M, N, 2, θ, s), `costs` is (N, s), `charges` (λ + τ) is (M, N, θ), and
    `delivered` (γ) is (M,).
    """
    ages = np.arange(q.shape[-1])
    values = np.where(ages >= ages[:, None], q[:, :, 1], q[:, :, 0])
    older = values[..., np.minimum(ages + 1, ages[-1])]
    after_sending = np.where(delivered[:, None, None, None], values[..., :1], older)
    targets = np.stack([older, after_sending + charges[..., None]], axis=2)
    targets += costs[:, None, None]
    return targets


class LearnedIndex(RefinedValueIndex):
    """Learns λ + τ, which does not depend on τ, for every channel, user and threshold.

    It starts from the solution for a perfect channel: the paper's optimistic initialisation. A
    channel whose rate is known has the analytic index.
    """

    scoring = Scoring.LEARNED_INDEX
    takes_link_rates = False
    heeds_targets = False
    STATE: ClassVar[Mapping[str, str]] = {"q": "*", "charges": "*", "updates": "mn"}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        tables = config.tables
        ages = np.arange(1, tables.longest + 1)
        positions = tables.positions(ages[:, None]).T
        # A short table is padded with its last cost, which leaves its indices as they are.
        self._costs = tables.costs[positions]
        charges = self.rule.sure_values[positions]
        self.charges = np.tile(charges, (len(config.channels), 1, 1)).copy(order="C")
        self.q = np.tile(_perfect_q(self._costs, charges), (len(config.channels), 1, 1, 1, 1))
        self.updates = np.zeros(config.shape)
        self.rule = self.rule._replace(learned=self.charges)

    @classmethod
    def check(cls, config: Config) -> None:
        what = "policy 'idx-v-r-q': channels × users × (longest holding_costs)²"
        check_limit(what, _cells(config), MAX_CELLS)

    @classmethod
    def footprint(cls, config: Config) -> int:
        return 48 * _cells(config)

    def observe(self, rows: list[IntMatrix], weights: Matrix) -> None:
        """It takes whole transmissions only, and no miss of a user that does not answer."""
        is_taken, start = (weights[:, COUNTED] > 0.5) & (weights[:, EXCUSED] == 0), 0
        for report in rows:
            self._update(report[is_taken[start : start + len(report)]])
            start += len(report)

    def _update(self, rows: IntMatrix) -> None:
        used = rows[:, 0]
        q, charges = self.q[used], self.charges[used]
        q_step, charge_step = step_sizes(self.updates[used])
        targets = q_targets(q, self._costs, charges, rows[:, 2] >= EMPTY)
        q += q_step[..., None, None, None] * (targets - q)
        q -= q[:, :, :1, :, :1].copy()
        thresholds = np.arange(q.shape[-1])
        advantages = q[:, :, 0, thresholds, thresholds] - q[:, :, 1, thresholds, thresholds]
        # The advantage moves by about 1/θ for each unit of λ, so late thresholds take longer steps.
        charges += np.minimum(charge_step[..., None] * (thresholds + 1), 0.5) * advantages
        self.q[used], self.charges[used] = q, charges
        self.updates[used] += 1

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        users = users.with_same_costs(old.config, self.config)
        super().inherit(old, channels, users)
        here, there = np.ix_(channels.new, users.new), np.ix_(channels.old, users.old)
        ages = np.minimum(np.arange(self.config.tables.longest), old.config.tables.longest - 1)
        self.charges[here] = old.charges[there][..., ages]
        self.q[here] = old.q[there][..., ages, :][..., ages]


def _cells(config: Config) -> int:
    channels, users = config.shape
    return max(channels, 1) * max(users, 1) * config.tables.longest**2


def _perfect_q(costs: Floats, charges: Floats) -> Floats:
    """The Q-factors, (N, 2, θ, s), of each threshold policy at its own index when ρ = 1."""
    ages = np.arange(costs.shape[1])
    totals = np.cumsum(costs, axis=1)
    averages = ((totals + charges) / (ages + 1))[..., None]
    sending = costs[:, None] + charges[..., None] - averages
    values = np.where(ages >= ages[:, None], sending, ages * averages - (totals - costs)[:, None])
    waiting = costs[:, None] - averages + values[..., np.minimum(ages + 1, ages[-1])]
    return np.stack([waiting, sending], axis=1)
