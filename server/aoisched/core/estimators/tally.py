"""The counts of each channel's attempts and deliveries, whatever the estimator."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

from aoisched.core.learner import Evidence, Learner
from aoisched.core.messages import EMPTY
from aoisched.core.network.config import Config


class Tally(Learner):
    """Its clock counts reports, so that a jump in the epoch number does not move it."""

    STATE: ClassVar[Mapping[str, str]] = {
        "reports": "",
        "attempts": "m",
        "successes": "m",
        "excused": "m",
        "empties": "m",
        "last_attempt": "m",
    }

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.reports = 0
        self.attempts = [0] * len(config.channels)
        self.successes = [0] * len(config.channels)
        self.excused = [0] * len(config.channels)
        """The losses that are put down to a user that did not answer."""
        self.empties = [0] * len(config.channels)
        """The successes that brought nothing new."""
        self.last_attempt = [0] * len(config.channels)

    def observe(self, evidence: Evidence) -> None:
        self.reports = now = self.reports + 1
        attempts, successes, last_attempt = self.attempts, self.successes, self.last_attempt
        for channel, heard in zip(evidence.channels, evidence.heard, strict=True):
            attempts[channel] += 1
            successes[channel] += heard
            last_attempt[channel] = now
        if evidence.sample_ages:
            for channel, age in zip(evidence.channels, evidence.sample_ages, strict=True):
                self.empties[channel] += age == EMPTY

    def excuse(self, channels: Iterable[int]) -> None:
        for channel in channels:
            self.excused[channel] += 1
