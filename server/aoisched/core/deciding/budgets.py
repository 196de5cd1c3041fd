"""`max_grant_share`: a bucket that keeps the promise, and a price that spends it well.

With the bucket alone a user spends early, and has nothing left for a retry. So a grant is charged
μ·exp(½ − fill), and μ moves until the bucket is half full on average.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from aoisched.core.arrays import Floats, Ints
from aoisched.core.compiled import kernel, routine
from aoisched.core.limits import BUDGET_BURST
from aoisched.core.network.config import Config
from aoisched.core.stateful import Kept, Stateful

PRICE_STEP = 0.04
"""Of log μ, for each grant that the budget earns."""
_PRICE_RANGE = 6.0
_RECENT_GRANTS = 50

BUCKET = np.dtype(
    [
        ("debt", "f8"),  # The grants that are missing from a full bucket.
        ("log_price", "f8"),  # Of μ, against the index at the age that the share allows.
        ("spent", "f8"),  # Recent grants,
        ("earned", "f8"),  # and what the share allowed meanwhile.
    ]
)
Buckets = Annotated[NDArray[Any], BUCKET, 1]


class Budgets(Stateful):
    STATE: ClassVar[Mapping[str, str]] = {"epoch": "", "buckets": "n"}

    def __init__(self, config: Config, typical_worth: Floats) -> None:
        super().__init__(config)
        tables, self._shares = config.tables, config.max_grant_shares
        intervals = np.ceil(1 / np.maximum(self._shares, 1 / tables.lengths)).astype(np.int64)
        natural = typical_worth[tables.before_starts + np.minimum(intervals, tables.lengths)]
        self._units = np.where(natural > 0, natural, tables.greatest_worth) * (self._shares > 0)
        self.epoch = 0
        """The latest that has been charged. An earlier one is charged as of this, to be safe."""
        self.buckets: Buckets = np.zeros(config.shape[1], BUCKET)

    def charges(self, epoch: int) -> Floats:
        """What a grant in that epoch costs each user: ∞ if its bucket is empty."""
        charges = np.zeros(len(self._shares))
        elapsed = float(epoch - self.epoch) if self.epoch else 0.0
        _fill_charges(self.buckets, self._shares, self._units, elapsed, charges)
        return charges

    def spend(self, epoch: int, users: Sequence[int]) -> None:
        elapsed = float(max(epoch - self.epoch, 0)) if self.epoch else 0.0
        _spend(self.buckets, self._shares, elapsed, np.array(users, dtype=np.int64))
        self.epoch = max(self.epoch, epoch)

    def use(self) -> dict[int, float]:
        """By user, how much of its budget it has used lately. 1 is all of it."""
        use = self.buckets["spent"] / np.maximum(self.buckets["earned"], BUDGET_BURST)
        return {n: use.item(n) for n in self._shares.nonzero()[0].tolist()}

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        super().inherit(old, channels, users)
        self.buckets[self._shares == 0] = 0


@routine
def _emptiness(debt: float) -> float:
    """½ − fill."""
    return min(debt / BUDGET_BURST, 1.0) - 0.5


@kernel
def _fill_charges(
    buckets: Buckets, shares: Floats, units: Floats, elapsed: float, out: Floats
) -> None:
    for n in range(len(shares)):
        if shares[n]:
            debt = max(buckets[n].debt - shares[n] * elapsed, 0.0)
            price = units[n] * math.exp(buckets[n].log_price + _emptiness(debt))
            out[n] = np.inf if debt > BUDGET_BURST - 1 else price


@kernel
def _spend(buckets: Buckets, shares: Floats, elapsed: float, users: Ints) -> None:
    for n in range(len(shares)):
        if shares[n]:
            bucket, earned = buckets[n], shares[n] * elapsed
            bucket.debt = max(bucket.debt - earned, 0.0)
            moved = bucket.log_price + PRICE_STEP * min(earned, 1.0) * _emptiness(bucket.debt)
            bucket.log_price = min(max(moved, -_PRICE_RANGE), _PRICE_RANGE)
            kept = math.exp(-earned / _RECENT_GRANTS)
            bucket.spent *= kept
            bucket.earned = kept * bucket.earned + (1 - kept) * _RECENT_GRANTS
    for n in users:
        if shares[n]:
            buckets[n].debt += 1
            buckets[n].spent += 1
