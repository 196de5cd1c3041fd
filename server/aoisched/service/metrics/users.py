"""The metrics of single users. An access point gets only its share of their series."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import Ints
from aoisched.core.epochs.freshness import Reading
from aoisched.core.epochs.percentiles import PER_MILLE
from aoisched.core.epochs.verdicts import TargetState
from aoisched.core.network.config import Config

_TOTALS = {
    "user_epochs_total": ("epochs", "Closed epochs since a user joined."),
    "user_age_sum_epochs_total": ("age_sum", "The sum of the ages with which they began."),
    "user_grants_total": ("grants", "A user's grants in reported epochs."),
    "user_deliveries_total": ("deliveries", "A user's deliveries, without empty answers."),
    "user_peak_age_epochs": ("peak_age", "A user's highest age since it joined."),
}
DESCRIPTIONS = {
    "user_age_epochs": "A user's age of information.",
    "user_budget_use_ratio": "How much of its max_grant_share a user has used lately.",
    **{name: text for name, (_, text) in _TOTALS.items()},
    "user_age_percentile_epochs": "A percentile of a user's ages since it joined, within 10%.",
    "user_late_epochs_total": "Epochs that began with an age above a user's max_age_epochs.",
    "user_target_missed": "1 while the recent epochs miss a user's target.",
}
_PERCENTILES = [f'percentile="{each / 10:g}"' for each in PER_MILLE]

Sample = tuple[str, int, Sequence[str], float]
"""A metric's name, the user's position, further labels, and the value."""


class UserFigures(NamedTuple):
    """What is kept of a status until it is known how many users of it get series."""

    config: Config
    ages: Ints
    budget_use: dict[int, float]
    freshness: Reading

    def samples(self, most: int) -> Iterator[Sample]:
        """Each metric has at most so many users."""
        # Prometheus would take a counter that a late report lowers for one that has been reset.
        _, percentiles, states, totals = self.freshness
        for n in range(most):
            yield "user_age_epochs", n, (), self.ages[n]
        for n, use in islice(self.budget_use.items(), most):
            yield "user_budget_use_ratio", n, (), use
        # Users with a target come first. Their counters must not come and go with their state.
        for n in _first(states != TargetState.NONE, most):
            for name, (field, _) in _TOTALS.items():
                yield name, n, (), totals[n][field]
            for label, age in zip(_PERCENTILES, percentiles[n], strict=True):
                yield "user_age_percentile_epochs", n, (label,), age
            if self.config.max_ages[n]:
                yield "user_late_epochs_total", n, (), totals[n]["late_epochs"]
        is_missed = states == TargetState.MISSED
        for n in _first(is_missed * 2 + (states != TargetState.NONE), most):
            if states[n]:
                yield "user_target_missed", n, (), is_missed[n]


def _first(priorities: Ints, most: int) -> list[int]:
    return [*np.argsort(-priorities.astype(np.int64), kind="stable")[:most].tolist()]
