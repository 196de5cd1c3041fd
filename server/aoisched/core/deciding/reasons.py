"""Why each user had no grant in the recent decided epochs.

for n in range(user_count):
    note(reasons.shares, n, Reason.OUTBID)
fade(reasons.shares)
"""

import enum
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from aoisched.core.arrays import Matrix
from aoisched.core.network.config import Config
from aoisched.core.stateful import Stateful
from aoisched.jit import routine

_RECENT_EPOCHS = 256


class Reason(enum.IntEnum):
    """In lower case, the names are fields of the API's `EpochShares`."""

    GRANTED = 0
    OUTBID = 1
    BUDGET = 2
    UNAVAILABLE = 3
    OUTAGE = 4
    NO_SAMPLE_DUE = 5


class Reasons(Stateful):
    STATE: ClassVar[Mapping[str, str]] = {"shares": "kn"}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.shares: Matrix = np.zeros((len(Reason), config.shape[1]))
        """(reasons, N): fading counts of decided epochs."""


def normalised(counts: Matrix) -> Matrix:
    """Each user's column adds up to 1, or is 0 if no epoch has been decided for it."""
    totals = counts.sum(axis=0)
    return counts / np.where(totals > 0, totals, 1)


@routine
def note(shares: Matrix, n: int, reason: int) -> None:
    """Counts one epoch for one user."""
    shares[np.int64(reason), n] += 1


@routine
def fade(shares: Matrix) -> None:
    """Ends an epoch that has been noted for every user.

    The counts are halved now and then, which is cheaper than scaling them in every epoch. The
    first user tells when, because users join at the end and so it has the highest total.
    """
    if shares.size and shares[:, 0].sum() >= _RECENT_EPOCHS:
        for reason in range(len(shares)):
            for n in range(shares.shape[1]):
                shares[reason, n] *= 0.5
