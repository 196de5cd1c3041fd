"""The deciding: from what has been learned, and what is on the air, to each epoch's assignments."""

from collections.abc import Sequence

import numpy as np

from aoisched.core.arrays import NO_MATRIX, Cube, Floats, IntMatrix, Matrix
from aoisched.core.beliefs.all import Beliefs
from aoisched.core.compiled import kernel
from aoisched.core.deciding import forecast
from aoisched.core.deciding.budgets import Budgets
from aoisched.core.deciding.prospects import Prospects
from aoisched.core.deciding.ties import older_first
from aoisched.core.epochs.books import Books
from aoisched.core.epochs.timeline import Timeline
from aoisched.core.formulas.selection import Pairs
from aoisched.core.messages import Decision
from aoisched.core.network.roster import Roster, Unavailable
from aoisched.core.policies.base import Policy
from aoisched.core.policies.situation import SENIORITY, UNSERVED, Outlook, Situation


class Planner:
    """It lives for one call, and is asked for epochs in their order."""

    def __init__(
        self,
        beliefs: Beliefs,
        policy: Policy,
        budgets: Budgets | None,
        typical_worth: Floats,
        books: Books,
        timeline: Timeline,
        roster: Roster,
        first: int,
    ) -> None:
        """`first` is the first epoch to decide."""
        self._config, self._timeline, self._roster = beliefs.config, timeline, roster
        self._beliefs, self._policy, self._budgets = beliefs, policy, budgets
        self._ages, self._first_open = books.ages, books.epoch
        self._expected = books.epoch
        """The epochs before it have been allowed for."""
        self._latest: tuple[Decision, Pairs] | None = None
        self._worth = typical_worth, typical_worth if policy.worth is None else policy.worth
        self._is_dense = policy.worth is None or beliefs.outages.pace < 2
        heeds_outages = beliefs.heeds_outages and beliefs.outages.is_in_use
        self._prospects = Prospects(beliefs.outages) if heeds_outages else None
        self._estimate = beliefs.estimate(first, heeds_outages)
        self._retried = beliefs.estimator.overdue()
        self._forecast = np.zeros(len(books.ages), forecast.FORECAST)
        self._granted = np.zeros(len(books.ages), np.int64)
        self._samples: tuple[int, Cube] = 0, forecast.FRESH

    def _expect(self, answer: Decision) -> None:
        """Allows for an epoch that has been decided and not reported."""
        epoch, latest = answer.epoch, self._latest
        pairs = latest[1] if latest and latest[0] is answer else self._roster.pairs(answer)
        chances = _chances(self._estimate.rates, pairs, 1 - self._timeline.passed_over_share)
        if self._prospects:
            self._prospects.expect(pairs, chances)
        if self._retried:  # A planned retry counts as made.
            used = pairs[:, 0].tolist()
            self._retried = [m for m in self._retried if m not in used]
        wait, lengths = epoch - self._first_open, self._config.tables.lengths
        forecast.expect(
            self._forecast, lengths, self._ages, wait, pairs, chances, self._newest(epoch)
        )
        if self._beliefs.sampling:
            self._granted[pairs[:, 1]] = epoch

    def decide(self, epoch: int, unavailable: Unavailable) -> Decision:
        if epoch > self._expected:
            for answer in self._timeline.on_the_air(range(self._expected, epoch)):
                self._expect(answer)
            self._expected = epoch
        config, policy, prospects = self._config, self._policy, self._prospects
        rates, hopes, errors = self._estimate
        presence = prospects.presence() if prospects else NO_MATRIX
        outlook = self._outlook(epoch, presence)
        reach = prospects.reach(outlook.figures[UNSERVED]) if prospects else NO_MATRIX
        offered, offered_reach = hopes, reach
        if retried := self._retried:
            offered, offered_reach = hopes.copy(), reach.copy()
            offered[retried] = offered_reach[retried if prospects else []] = 1.0
        charges = self._budgets.charges(epoch) if self._budgets else config.no_charges
        charges = _barred(charges, unavailable.users)
        costs = _barred(config.transmission_costs, unavailable.channels)

        order = (-outlook.figures[SENIORITY]).argsort(kind="stable")
        situation = Situation(
            outlook, order, offered, offered_reach, costs, charges,
            retried, hopes, reach, self._beliefs.tally,
        )  # fmt: skip
        scores = policy.scores(situation)
        pairs = policy.select(scores, situation)
        if policy.is_noisy or len(errors) or prospects:
            older_first(
                pairs, scores, order, outlook.figures, rates, errors, presence, reach, charges
            )
        user_ids, channel_ids, score = config.user_ids, config.channel_ids, scores.item
        grants = [(user_ids[n], channel_ids[m], score(m, n)) for m, n in pairs.tolist()]
        self._latest = Decision(epoch, grants), pairs
        return self._latest[0]

    def _outlook(self, epoch: int, presence: Matrix) -> Outlook:
        ages, wait, tables = self._ages, epoch - self._first_open, self._config.tables.layout
        outlook = Outlook(np.empty(len(ages), np.int64), np.empty((4, len(ages))))
        newest = self._newest(epoch)
        can_retry = self._is_dense and not (wait and self._prospects)
        forecast.look(
            self._forecast, tables, *self._worth, can_retry, ages, wait, newest, presence, *outlook
        )
        return outlook

    def _newest(self, epoch: int) -> Cube:
        """A new decision asks twice: to be made, and to be allowed for."""
        if self._beliefs.sampling and self._samples[0] != epoch:
            self._samples = epoch, self._beliefs.sampling.newest(epoch, self._granted)
        return self._samples[1]


def _barred(costs: Floats, places: Sequence[int]) -> Floats:
    if places:
        costs = costs.copy()
        costs[list(places)] = np.inf
    return costs


@kernel
def _chances(rates: Matrix, pairs: IntMatrix, played: float) -> Matrix:
    """`played` is the chance that the radio carries out a planned epoch at all."""
    chances = np.empty((len(pairs), 2))
    for i in range(len(pairs)):
        rate = rates[pairs[i, 0], pairs[i, 1] if rates.shape[1] > 1 else 0]
        chances[i, 0] = chances[i, 1] = played * rate
    return chances
