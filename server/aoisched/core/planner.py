"""The deciding: from what has been learned to the assignments of each epoch."""

from aoisched.core.beliefs.ages import Ages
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
        knowledge = self._knowledge
        user_ids, channel_ids = knowledge.config.user_ids, knowledge.config.channel_ids
        if not user_ids or not channel_ids:
            return Decision(epoch, [])
        belief = knowledge.estimator.belief(epoch)
        situation = Situation(self._ages, belief, knowledge.tally, *unavailable)
        pairs = knowledge.policy.decide(situation)
        return Decision(epoch, [(user_ids[n], channel_ids[m], index) for m, n, index in pairs])
