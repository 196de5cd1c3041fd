"""The deciding: from what has been learned to the assignments of each epoch."""

from aoisched.core.beliefs.ages import Ages
from aoisched.core.deciding.offers import Offers
from aoisched.core.deciding.ties import older_first
from aoisched.core.knowledge import Knowledge
from aoisched.core.messages import Decision
from aoisched.core.network.roster import Unavailable
from aoisched.core.policies.base import Situation


class Planner:
    """It lives for one call."""

    def __init__(self, knowledge: Knowledge, ages: Ages) -> None:
        self._knowledge = knowledge
        self._ages = ages

    def decide(self, epoch: int, unavailable: Unavailable) -> Decision:
        knowledge, ages = self._knowledge, self._ages
        config, policy, tally = knowledge.config, knowledge.policy, knowledge.tally
        user_ids, channel_ids = config.user_ids, config.channel_ids
        if not user_ids or not channel_ids:
            return Decision(epoch, [])
        belief = knowledge.estimator.belief(epoch)
        offers = Offers(belief, knowledge.attendance, tally.reports)
        offer = offers.next(unavailable)
        pairs = policy.decide(Situation(ages, *offer, belief.hopes, tally, unavailable.channels))
        if policy.is_noisy or belief.errors is not None:
            stakes = config.tables.level_worth[ages.positions]
            stakes[[*offers.doubted]] = 0
            pairs = older_first(pairs, ages, stakes, belief, offer.barred)
        pairs += offers.spares(pairs, unavailable)
        return Decision(epoch, [(user_ids[n], channel_ids[m], index) for m, n, index in pairs])
