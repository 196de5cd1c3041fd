"""The deciding: from what has been learned, and what is on the air, to each epoch's assignments."""

from collections.abc import Sequence

import numpy as np

from aoisched.core.arrays import NO_MATRIX, Cube, Floats, Matrix
from aoisched.core.beliefs.all import Beliefs
from aoisched.core.deciding import forecast
from aoisched.core.deciding.budgets import Budgets
from aoisched.core.deciding.prospects import Prospects
from aoisched.core.deciding.ties import older_first
from aoisched.core.epochs.books import Books
from aoisched.core.epochs.timeline import Timeline
from aoisched.core.formulas.selection import Pairs
from aoisched.core.messages import Decision
from aoisched.core.network.roster import Unavailable
from aoisched.core.policies.base import Policy
from aoisched.core.policies.situation import RANK, UNSERVED, Outlook, Situation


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
        first: int,
    ) -> None:
        """`first` is the first epoch to decide."""
        self._config, self._timeline = beliefs.config, timeline
        self._beliefs, self._policy, self._budgets = beliefs, policy, budgets
        self._ages, self._first_open = books.ages, books.epoch
        self._expected = books.epoch
        """The epochs before it have been allowed for."""
        self._typical_worth = typical_worth
        self._own_worth = typical_worth if policy.worth is None else policy.worth
        self._is_dense = policy.worth is None or beliefs.outages.pace < 2
        heeds_outages = beliefs.heeds_outages and beliefs.outages.is_in_use
        self._prospects = Prospects(beliefs.outages) if heeds_outages else None
        self._estimate = beliefs.estimate(first, heeds_outages)
        self._retried = beliefs.estimator.overdue()
        self._forecast, self._planned_rates = forecast.NOTHING_ON_THE_AIR, NO_MATRIX
        count = len(books.ages)
        self._granted = np.zeros(count, np.int64)
        """The epoch of each user's latest grant on the air."""
        self._samples: tuple[int, Cube] = 0, forecast.FRESH
        self._outlook = Outlook(np.empty(count, np.int64), np.empty((5, count)))

    def _expect(self, epoch: int, pairs: Pairs) -> None:
        """Allows for an epoch that has been decided and not reported."""
        if self._forecast is forecast.NOTHING_ON_THE_AIR:
            self._forecast = np.zeros(len(self._ages), forecast.FORECAST)
            # The radio may not carry out a planned epoch at all.
            self._planned_rates = (1 - self._timeline.passed_over_share) * self._estimate.rates
        rates = self._planned_rates
        chances = self._prospects.expect(pairs, rates) if self._prospects else NO_MATRIX
        if self._retried:  # A planned retry counts as made.
            used = pairs[:, 0].tolist()
            self._retried = [m for m in self._retried if m not in used]
        wait, lengths = epoch - self._first_open, self._config.tables.lengths
        forecast.expect(
            self._forecast, lengths, self._ages, wait, pairs, rates, chances, self._newest(epoch)
        )
        if self._beliefs.sampling:
            self._granted[pairs[:, 1]] = epoch

    def decide(self, epoch: int, unavailable: Unavailable) -> tuple[Decision, Pairs]:
        while self._expected < epoch:
            if (pairs := self._timeline.on_the_air(self._expected)) is not None:
                self._expect(self._expected, pairs)
            self._expected += 1
        config, policy, prospects = self._config, self._policy, self._prospects
        rates, hopes, errors = self._estimate
        presence, reach = prospects.look() if prospects else (NO_MATRIX, NO_MATRIX)
        figures = self._look(epoch, presence)
        if prospects:
            prospects.steer(reach, presence, figures[UNSERVED])
        offered, offered_reach = hopes, reach
        if retried := self._retried:
            offered, offered_reach = hopes.copy(), reach.copy()
            offered[retried] = offered_reach[retried if prospects else []] = 1.0
        charges = self._budgets.charges(epoch) if self._budgets else config.no_charges
        costs = config.transmission_costs
        if any(unavailable):
            costs, charges = map(_barred, (costs, charges), unavailable)

        order = figures[RANK].argsort(kind="stable")
        situation = Situation(
            self._outlook, order, offered, offered_reach, costs, charges,
            retried, hopes, reach, self._beliefs.tally,
        )  # fmt: skip
        scores = policy.scores(situation)
        pairs = policy.select(scores, situation)
        if policy.is_noisy or len(errors) or prospects:
            older_first(pairs, scores, order, figures, rates, errors, presence, reach, charges)
        user_ids, channel_ids, score = config.user_ids, config.channel_ids, scores.item
        grants = [(user_ids[n], channel_ids[m], score(m, n)) for m, n in pairs.tolist()]
        return Decision(epoch, grants), pairs

    def _look(self, epoch: int, presence: Matrix) -> Matrix:
        """Brings the outlook to that epoch, and returns its figures."""
        wait, outlook = epoch - self._first_open, self._outlook
        can_retry = self._is_dense and not (wait and self._prospects)
        forecast.look(
            self._forecast, self._config.tables.layout, self._typical_worth, self._own_worth,
            can_retry, self._ages, wait, self._newest(epoch), presence,
            outlook.ages, outlook.figures,
        )  # fmt: skip
        return outlook.figures

    def _newest(self, epoch: int) -> Cube:
        """A new decision asks twice: to be made, and to be allowed for."""
        if self._beliefs.sampling and self._samples[0] != epoch:
            self._samples = epoch, self._beliefs.sampling.newest(epoch, self._granted)
        return self._samples[1]


def _barred(costs: Floats, places: Sequence[int]) -> Floats:
    costs = costs.copy()
    costs[list(places)] = np.inf
    return costs
