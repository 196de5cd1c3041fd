"""The deciding: from what has been learned, and what is on the air, to each epoch's assignments."""

from collections.abc import Sequence

import numpy as np

from aoisched.core.beliefs.ages import Ages
from aoisched.core.beliefs.forecast import Forecast, Outlook, Possibilities
from aoisched.core.beliefs.sampling import POSSIBILITIES
from aoisched.core.deciding.offers import Offers
from aoisched.core.deciding.ties import older_first
from aoisched.core.knowledge import Knowledge
from aoisched.core.messages import Decision
from aoisched.core.network.roster import Unavailable
from aoisched.core.policies.base import Situation


class Planner:
    """It lives for one call, and is asked for epochs in their order."""

    def __init__(self, knowledge: Knowledge, ages: Ages, first_open: int, first: int) -> None:
        """`ages` are those of the first open epoch, and `first` is the first to be decided."""
        self._knowledge = knowledge
        self._ages = ages
        self._first_open = first_open
        self._belief = knowledge.estimator.belief(first)
        self._offers = Offers(self._belief, knowledge.attendance, knowledge.tally.reports)
        self._forecast: Forecast | None = None
        self._samples: tuple[int, Possibilities | None] = 0, None

    def expect(self, planned: Sequence[Decision]) -> None:
        """Allows for epochs that have been decided and not reported."""
        config, rates = self._knowledge.config, self._belief.rates
        user_index, channel_index = config.user_index, config.channel_index
        for epoch, grants in planned:
            pairs = [
                (channel_index[channel], user_index[user])
                for user, channel, _ in grants
                if user in user_index and channel in channel_index
            ]
            self._offers.expect(pairs)
            if pairs:
                channels, users = np.array(pairs).T
                chances = rates[channels, users if rates.shape[1] > 1 else 0]
                wait, newest = epoch - self._first_open, self._newest(epoch)
                self._forecasting().expect(wait, users, chances, newest)

    def decide(self, epoch: int, unavailable: Unavailable) -> Decision:
        knowledge, belief, offers = self._knowledge, self._belief, self._offers
        config, policy, tally = knowledge.config, knowledge.policy, knowledge.tally
        user_ids, channel_ids = config.user_ids, config.channel_ids
        if not user_ids or not channel_ids:
            return Decision(epoch, [])
        outlook, offer = self._outlook(epoch), offers.next(unavailable)
        pairs = policy.decide(Situation(outlook, *offer, belief.hopes, tally, unavailable.channels))
        if policy.is_noisy or belief.errors is not None:
            stakes = config.tables.level_worth[outlook.ages.positions]
            if outlook.shares is not None:
                stakes *= outlook.shares
            stakes[[*offers.doubted]] = 0
            pairs = older_first(pairs, outlook.seniority, stakes, belief, offer.barred)
        pairs += offers.spares(pairs, unavailable)
        return Decision(epoch, [(user_ids[n], channel_ids[m], index) for m, n, index in pairs])

    def _outlook(self, epoch: int) -> Outlook:
        wait = epoch - self._first_open
        if self._forecast is None and self._knowledge.sampling is None:
            return Outlook.known(self._ages.later(wait) if wait else self._ages)
        return self._forecasting().outlook(wait, self._newest(epoch))

    def _newest(self, epoch: int) -> Possibilities | None:
        """A new decision asks twice: to be made, and to be allowed for."""
        if self._knowledge.sampling and self._samples[0] != epoch:
            self._samples = epoch, self._knowledge.sampling.newest(epoch)
        return self._samples[1]

    def _forecasting(self) -> Forecast:
        if self._forecast is None:
            possibilities = POSSIBILITIES if self._knowledge.sampling else 1
            self._forecast = Forecast(self._knowledge.scale, self._ages, possibilities)
        return self._forecast
