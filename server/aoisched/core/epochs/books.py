"""The ages, their totals and the ledger, moved on together as epochs close."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aoisched.core.arrays import IntMatrix, Ints
from aoisched.core.epochs.freshness import Freshness, Reading
from aoisched.core.epochs.ledger import EpochRecord, Ledger
from aoisched.core.limits import LATE_REPORT_EPOCHS
from aoisched.core.network.config import Config
from aoisched.core.network.costs import Layout
from aoisched.core.network.evidence import NOBODY
from aoisched.core.network.roster import Resolved
from aoisched.core.stateful import Kept
from aoisched.jit import kernel


class Books:
    """It takes only what `timeline` has allowed."""

    def __init__(self, config: Config) -> None:
        self._tables = tables = config.tables
        self.epoch = 0
        """The first epoch that is not closed; 0 until the first call has named one."""
        self.ages = np.ones(len(tables), dtype=np.int64)
        """As of that epoch."""
        self.ledger = Ledger()
        self.freshness = Freshness(config)
        self._awaited = 0
        """No epoch before it can be reported any more. It only saves a search."""

    def enter(self, report: Resolved, fingerprint: bytes) -> EpochRecord:
        record = self._charge(report, fingerprint)
        if report.followed is not None:
            self.ledger.count_followed(report.followed)
        self.freshness.enter(report, self._first_awaited())
        return record

    def read_freshness(self) -> Reading:
        return self.freshness.read(self.epoch, self._first_awaited())

    def _first_awaited(self) -> int:
        """The first epoch whose report may still come."""
        epoch, latest = max(self._awaited, self.epoch - LATE_REPORT_EPOCHS), self.ledger.latest
        while epoch < self.epoch and (epoch not in latest or latest[epoch].fingerprint):
            epoch += 1
        self._awaited = epoch
        return epoch

    def _charge(self, report: Resolved, fingerprint: bytes) -> EpochRecord:
        epoch, transmission_cost = report.evidence.epoch, report.transmission_cost
        if epoch < self.epoch:
            _refresh(self.ages, report.booked, self.epoch - epoch)
            return self.ledger.add_late(epoch, transmission_cost, fingerprint)
        if epoch != self.epoch:
            self.close_before(epoch)
        holding_cost = _pass_epoch(self._tables.layout, self.ages, report.booked)
        record = EpochRecord(holding_cost, transmission_cost, fingerprint)
        self.ledger.close_reported(epoch, record)
        self.epoch += 1
        return record

    def close_before(self, epoch: int) -> None:
        """Closes the epochs that had no report. The very first epoch has none before it."""
        if self.epoch and epoch > self.epoch:
            tables, gap = self._tables, epoch - self.epoch
            waits = range(gap)[-LATE_REPORT_EPOCHS:]
            if waits[0] >= tables.longest:
                last_costs = [float(tables.last_costs.sum())] * len(waits)
            else:
                ages = self.ages + np.array(waits)[:, None]
                last_costs = tables.costs[tables.positions(ages)].sum(axis=1).tolist()
            total = (
                sum(last_costs) if len(waits) == gap else _idle_cost(tables.layout, self.ages, gap)
            )
            self.ledger.close_unreported(range(self.epoch, epoch), total, last_costs)
            self.ages += gap
        elif not self.epoch:
            self.freshness.start(epoch, self.ages)
        self.epoch = max(self.epoch, epoch)

    def move_to(self, config: Config, users: Kept) -> None:
        """Those who stay keep their ages, and those who join begin at 1."""
        ages = np.ones(len(config.tables), dtype=np.int64)
        ages[users.new] = self.ages[users.old]
        self._tables, self.ages = config.tables, ages
        self.freshness = self.freshness.followed_by(config, users, self.epoch)

    def state(self) -> dict[str, Any]:
        parts = {"ledger": self.ledger.state(), "freshness": self.freshness.state()}
        return {"epoch": self.epoch, "ages": self.ages, **parts}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.epoch, self.ages[:] = state["epoch"], state["ages"]
        self.ledger = Ledger.restored(state["ledger"])
        self.freshness.restore(state["freshness"])


@kernel
def _refresh(ages: Ints, rows: IntMatrix, ago: int) -> None:
    """The deliveries among the rows were so many epochs ago."""
    for i in range(len(rows)):
        n, sample_age = rows[i, 1], rows[i, 2]
        if n != NOBODY and 0 <= sample_age < ages[n] - ago:
            ages[n] = ago + sample_age


@kernel
def _idle_cost(tables: Layout, ages: Ints, epochs: int) -> float:
    """Of so many epochs without a delivery, in a time that does not grow with them."""
    (costs, starts, lengths), total = tables, 0.0
    for n in range(len(ages)):
        left = costs[starts[n] + min(ages[n], lengths[n]) - 1 : starts[n] + lengths[n]]
        rising = left[: min(epochs, len(left))]
        total += rising.sum() + (epochs - len(rising)) * left[-1]
    return total


@kernel
def _pass_epoch(tables: Layout, ages: Ints, rows: IntMatrix) -> float:
    """It returns Σ h(s), at the ages with which the epoch began, without a drift of rounding."""
    (costs, starts, lengths), total, rounded_off = tables, 0.0, 0.0
    for n in range(len(ages)):
        cost = costs[starts[n] + min(ages[n], lengths[n]) - 1]
        rounded_off += min(total, cost) - ((total + cost) - max(total, cost))
        total += cost
        ages[n] += 1
    _refresh(ages, rows, 1)
    return total + rounded_off
