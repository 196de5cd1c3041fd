"""How long to stay away after a failure. Every pause has jitter, so that a fleet spreads out."""

import random

from aoisched.client._errors import SchedulerError, is_strain

_FIRST, _LONGEST = 0.02, 0.25
_FIRST_UNDER_STRAIN, _LONGEST_UNDER_STRAIN = 0.05, 0.5
_LONGEST_IF_TOLD = 2.5
_MOST_DOUBLINGS = 7


class Backoff:
    def __init__(self) -> None:
        self.failures = 0

    def succeed(self) -> None:
        """One answer does not show that a crowd has gone."""
        self.failures //= 2

    def pause_after(self, error: SchedulerError) -> float:
        growth = 2.0**self.failures
        self.failures = min(self.failures + 1, _MOST_DOUBLINGS)
        if not is_strain(error):
            return min(_FIRST * growth, _LONGEST) * random.uniform(0.5, 1)
        told = error._stay_away or 0.0
        longest = max(told, _LONGEST_IF_TOLD) if told else _LONGEST_UNDER_STRAIN
        return min(max(told, _FIRST_UNDER_STRAIN) * growth, longest) * random.uniform(1, 2)
