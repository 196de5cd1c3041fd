"""The ages and the ledger, moved on together as epochs close."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aoisched.core.beliefs.ages import Ages
from aoisched.core.epochs.ledger import EpochRecord, Ledger
from aoisched.core.learner import Kept
from aoisched.core.limits import LATE_REPORT_EPOCHS
from aoisched.core.network.costs import CostTables
from aoisched.core.network.roster import Resolved


class Books:
    """It takes only what `timeline` has allowed."""

    def __init__(self, tables: CostTables) -> None:
        self._tables = tables
        self.epoch = 0
        """The first epoch that is not closed; 0 until the first call has named one."""
        self.ages = Ages(tables, np.ones(len(tables), dtype=np.int64))
        """As of that epoch."""
        self.ledger = Ledger()

    def enter(self, report: Resolved, fingerprint: bytes) -> EpochRecord:
        epoch, transmission_cost = report.evidence.epoch, report.transmission_cost
        if epoch < self.epoch:
            self.ages = self.ages.later(0, report.deliveries, self.epoch - epoch)
            return self.ledger.add_late(epoch, transmission_cost, fingerprint)
        self.close_before(epoch)
        record = EpochRecord(self.ages.holding_cost(), transmission_cost, fingerprint)
        self.ledger.close_reported(epoch, record)
        self.epoch += 1
        self.ages = self.ages.later(1, report.deliveries)
        return record

    def close_before(self, epoch: int) -> None:
        """Closes the epochs that had no report. The very first epoch has none before it."""
        if self.epoch and epoch > self.epoch:
            tables, gap = self._tables, epoch - self.epoch
            waits = range(gap)[-LATE_REPORT_EPOCHS:]
            if waits[0] >= tables.longest:
                last_costs = [float(tables.last_costs.sum())] * len(waits)
            else:
                ages = Ages(tables, self.ages.actual + np.array(waits)[:, None])
                last_costs = tables.costs[ages.positions].sum(axis=1).tolist()
            total = (
                sum(last_costs) if len(waits) == gap else tables.idle_cost(self.ages.actual, gap)
            )
            self.ledger.close_unreported(range(self.epoch, epoch), total, last_costs)
            self.ages = self.ages.later(gap)
        self.epoch = max(self.epoch, epoch)

    def move_to(self, tables: CostTables, users: Kept) -> None:
        """Those who stay keep their ages, and those who join begin at 1."""
        ages = np.ones(len(tables), dtype=np.int64)
        ages[users.new] = self.ages.actual[users.old]
        self._tables, self.ages = tables, Ages(tables, ages)

    def state(self) -> dict[str, Any]:
        return {"epoch": self.epoch, "ages": self.ages.actual, "ledger": self.ledger.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.epoch, self.ages = state["epoch"], Ages(self._tables, state["ages"])
        self.ledger = Ledger.restored(state["ledger"])
