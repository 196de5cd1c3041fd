"""The counts of each channel's attempts and deliveries, whatever the estimator."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from aoisched.core.config import Config
from aoisched.core.learner import Evidence, Learner


class Tally(Learner):
    """Its clock counts reports, so that a jump in the epoch number does not move it.

    The counts are floats because they are divided every epoch; they are exact up to 2⁵³.
    """

    STATE: ClassVar[Mapping[str, str]] = {
        "reports": "",
        "attempts": "m",
        "successes": "m",
        "last_attempt": "m",
    }

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.reports = 0
        self.attempts = np.zeros(len(config.channels))
        self.successes = np.zeros(len(config.channels))
        self.last_attempt = np.zeros(len(config.channels))

    def observe(self, evidence: Evidence) -> None:
        self.reports += 1
        self.attempts[evidence.channels] += 1.0
        self.successes[evidence.channels] += evidence.delivered
        self.last_attempt[evidence.channels] = self.reports
