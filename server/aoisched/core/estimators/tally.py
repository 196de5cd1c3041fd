"""The counts of each channel's attempts and deliveries, whatever the estimator."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from aoisched.core.learner import Evidence, Kept, Learner
from aoisched.core.network.config import Config

_COUNTS = ("attempts", "successes", "last_attempt")


class Tally(Learner):
    """Its clock counts reports, so that a jump in the epoch number does not move it.

    These are lists because, for a handful of channels, a call into NumPy costs more than a loop.
    """

    STATE: ClassVar[Mapping[str, str]] = {"reports": "", **dict.fromkeys(_COUNTS, "*")}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.reports = 0
        self.attempts = [0] * len(config.channels)
        self.successes = [0] * len(config.channels)
        self.last_attempt = [0] * len(config.channels)

    def observe(self, evidence: Evidence) -> None:
        self.reports += 1
        for channel, delivered in zip(evidence.channels, evidence.delivered, strict=True):
            self.attempts[channel] += 1
            self.successes[channel] += delivered
            self.last_attempt[channel] = self.reports

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore({**state, **{name: list(state[name]) for name in _COUNTS}})

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        super().inherit(old, channels, users)
        for name in _COUNTS:
            for now, before in zip(*channels, strict=True):
                getattr(self, name)[now] = getattr(old, name)[before]
