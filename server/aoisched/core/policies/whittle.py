"""The paper's index policies: idx-v, idx-c, and their energy-saving refinements."""

from aoisched.core.policies.base import Policy, Scoring, Selection


class ValueIndex(Policy):
    """idx-v."""

    scoring = Scoring.INDEX
    takes_ucb = True
    takes_link_rates = True


class RefinedValueIndex(ValueIndex):
    """idx-v-r."""

    refined = True
    heeds_targets = True


class ChannelIndex(ValueIndex):
    """idx-c. Where users differ in their chances, a channel ranks by its mean over them."""

    selection = Selection.BY_CHANNEL


class RefinedChannelIndex(ChannelIndex):
    """idx-c-r."""

    refined = True
