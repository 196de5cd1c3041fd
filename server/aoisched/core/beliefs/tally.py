"""The counts of each channel's attempts and deliveries, whatever the estimator."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from aoisched.core.arrays import IntMatrix, Matrix
from aoisched.core.beliefs.outages import CLEAR, COUNTED, EXCUSED, MEMORY
from aoisched.core.compiled import kernel
from aoisched.core.messages import EMPTY
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import UNUSED, is_answer
from aoisched.core.stateful import Stateful

COUNTS = np.dtype(
    [
        ("attempts", "i8"),
        ("successes", "i8"),
        ("excused", "i8"),  # The losses that are put down to a user that did not answer.
        ("empties", "i8"),  # The successes that brought nothing new.
        ("last_attempt", "i8"),
        ("trials", "f8"),  # The attempts that are not excused; one unheard only in part.
        ("clear_trials", "f8"),  # Those outside outages. They fade, as the outages' shares do,
        ("clear_successes", "f8"),  # and so do these.
    ]
)
Counts = Annotated[NDArray[Any], COUNTS, 1]


class Tally(Stateful):
    """Its clock counts reports, so that a jump in the epoch number does not move it."""

    STATE: ClassVar[Mapping[str, str]] = {"reports": "", "channels": "m"}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.reports = 0
        self.channels: Counts = np.zeros(len(config.channels), COUNTS)

    def observe(self, rows: IntMatrix, weights: Matrix, excuses: bool) -> None:
        self.reports += 1
        _count(self.channels, self.reports, rows, weights, excuses)

    def revise(self, pairs: IntMatrix, losses: Matrix) -> None:
        _revise(self.channels, pairs, losses)


@kernel
def _revise(channels: Counts, pairs: IntMatrix, losses: Matrix) -> None:
    for i in range(len(pairs)):
        counts = channels[pairs[i, 0]]
        counts.trials = max(counts.trials + losses[i, COUNTED], counts.successes)
        counts.clear_trials = max(counts.clear_trials + losses[i, CLEAR], counts.clear_successes)


@kernel
def _count(channels: Counts, now: int, rows: IntMatrix, weights: Matrix, excuses: bool) -> None:
    for i in range(len(rows)):
        counts, result = channels[rows[i, 0]], rows[i, 2]
        if result == UNUSED:
            continue
        counts.attempts += 1
        counts.successes += is_answer(result)
        counts.empties += result == EMPTY
        counts.last_attempt = now
        if excuses and weights[i, EXCUSED]:
            counts.excused += 1
        else:
            counts.trials += weights[i, COUNTED]
        kept = 1 - weights[i, CLEAR] / MEMORY
        counts.clear_trials = kept * counts.clear_trials + weights[i, CLEAR]
        counts.clear_successes = kept * counts.clear_successes + is_answer(result)
