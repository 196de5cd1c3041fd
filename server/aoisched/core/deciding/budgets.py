"""`max_grant_share`: a bucket that keeps the promise, and a price that spends it well.

With the bucket alone a user spends early, and has nothing left for a retry. So a grant is charged
μ·exp(½ − fill), and `steering` moves μ until the bucket is half full on average.

The buckets pay for an epoch when it closes. A plan works on a copy of them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from aoisched.core import tuning
from aoisched.core.arrays import Floats, Ints
from aoisched.core.deciding.steering import RANGE, steered
from aoisched.core.formulas.index import worth_tables
from aoisched.core.limits import BUDGET_BURST
from aoisched.core.network.config import Config
from aoisched.core.stateful import Kept, Stateful
from aoisched.jit import kernel, routine

PRICE_STEP = 0.04
"""Of log μ, for each grant that the budget earns."""
_RECENT_GRANTS = 50

BUCKET = np.dtype(
    [
        ("debt", "f8"),  # The grants that are missing from a full bucket.
        ("log_price", "f8"),  # Of μ, against the index at the age that the share allows.
        ("spent", "f8"),  # Recent grants,
        ("earned", "f8"),  # and what the share allowed meanwhile.
    ]
)


class BudgetModel(NamedTuple):
    is_used: bool
    shares: Floats
    units: Floats
    """w at the age that each share allows."""
    buckets: Annotated[NDArray[Any], BUCKET, 1]
    epoch: Ints
    """The one epoch up to which the buckets have filled, or 0."""


NO_BUDGETS = BudgetModel(
    False, np.zeros(0), np.zeros(0), np.zeros(0, BUCKET), np.zeros(1, np.int64)
)


class Budgets(Stateful):
    STATE: ClassVar[Mapping[str, str]] = {"epoch": "", "buckets": "n"}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        tables, shares = config.tables, config.max_grant_shares
        intervals = np.ceil(1 / np.maximum(shares, 1 / tables.lengths)).astype(np.int64)
        natural = worth_tables(tables, tuning.TYPICAL_RATE)[tables.positions(intervals)]
        units = np.where(natural > 0, natural, tables.greatest_worth) * (shares > 0)
        self.epoch, self.buckets = np.zeros(1, np.int64), np.zeros(len(shares), BUCKET)
        self.model = BudgetModel(True, shares, units, self.buckets, self.epoch)

    def spend(self, epoch: int, users: Sequence[int] | Ints) -> None:
        """An epoch before the latest is paid for as of the latest, to be safe."""
        _spend(self.model, epoch, np.array(users, dtype=np.int64))

    def use(self) -> dict[int, float]:
        """By user, how much of its budget it has used lately. 1 is all of it."""
        use = self.buckets["spent"] / np.maximum(self.buckets["earned"], BUDGET_BURST)
        return {n: use.item(n) for n in self.model.shares.nonzero()[0].tolist()}

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        super().inherit(old, channels, users)
        self.buckets[self.model.shares == 0] = 0


@kernel
def _spend(model: BudgetModel, epoch: int, users: Ints) -> None:
    fill_until(model, epoch)
    for n in users:
        take(model, n)


@routine
def fill_until(model: BudgetModel, epoch: int) -> None:
    elapsed = float(max(epoch - model.epoch[0], 0)) if model.epoch[0] else 0.0
    model.epoch[0] = max(model.epoch[0], epoch)
    for n, bucket in enumerate(model.buckets):
        earned = model.shares[n] * elapsed
        if earned:
            bucket.debt = max(bucket.debt - earned, 0.0)
            excess = PRICE_STEP * min(earned, 1.0) * _emptiness(bucket.debt)
            bucket.log_price = steered(bucket.log_price, excess, -RANGE)
            kept = math.exp(-earned / _RECENT_GRANTS)
            bucket.spent *= kept
            bucket.earned = kept * bucket.earned + (1 - kept) * _RECENT_GRANTS


@routine
def take(model: BudgetModel, n: int) -> None:
    if model.shares[n]:
        model.buckets[n].debt += 1
        model.buckets[n].spent += 1


@routine
def charge(model: BudgetModel, n: int) -> float:
    """What a grant costs the user now. It is ∞ if its bucket is empty.

    It is 0 if the bucket is full, since what the user earns is then lost anyway.
    """
    bucket = model.buckets[n]
    if bucket.debt > BUDGET_BURST - 1:
        return np.inf
    if bucket.debt == 0:
        return 0.0
    return float(model.units[n] * math.exp(bucket.log_price + _emptiness(bucket.debt)))


@routine
def can_afford(model: BudgetModel, n: int, grants: int, epochs: int) -> bool:
    """Whether its bucket allows so many grants from now until `epochs` later."""
    debt = model.buckets[n].debt + grants - model.shares[n] * epochs
    return bool(debt <= BUDGET_BURST or not model.shares[n])


@routine
def _emptiness(debt: float) -> float:
    """½ − fill."""
    return min(debt / BUDGET_BURST, 1.0) - 0.5
