"""An access point's books: what its epochs cost, and which of the latest have a report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aoisched.core.limits import LATE_REPORT_EPOCHS

_RECENT_HALF_LIFE = 500
_RECENT_REPORTS = 200


class EpochRecord(NamedTuple):
    holding_cost: float
    transmission_cost: float = 0.0
    fingerprint: bytes = b""
    """Of the epoch's report; empty if there has been none."""


@dataclass
class Ledger:
    epoch_count: int = 0
    holding_cost: float = 0.0
    transmission_cost: float = 0.0
    late_report_count: int = 0
    missing_report_count: int = 0
    recent_total: float = 0.0
    latest: dict[int, EpochRecord] = field(default_factory=dict)
    recent_reports: float = 0.0
    recent_followed: float = 0.0
    """Fading counts: of the reports with a grant or a transmission, and of those among them in
    which the radio did what was decided."""

    @property
    def followed_share(self) -> float:
        return self.recent_followed / self.recent_reports if self.recent_reports else 1.0

    def count_followed(self, followed: bool) -> None:
        self.recent_reports += 1 - self.recent_reports / _RECENT_REPORTS
        self.recent_followed += followed - self.recent_followed / _RECENT_REPORTS

    @property
    def recent_cost(self) -> float:
        """The cost per epoch, with older epochs counting less."""
        return self.recent_total / _weight(self.epoch_count) if self.epoch_count else 0.0

    def close_reported(self, epoch: int, record: EpochRecord) -> None:
        self._charge(1, record.holding_cost, record.transmission_cost)
        self.latest[epoch] = record
        self.latest.pop(epoch - LATE_REPORT_EPOCHS, None)

    def close_unreported(self, epochs: range, total: float, last_costs: list[float]) -> None:
        """`last_costs` are the holding costs of those epochs that may yet be reported."""
        self._charge(len(epochs), total, 0.0)
        self.missing_report_count += len(epochs)
        oldest = epochs.stop - LATE_REPORT_EPOCHS
        self.latest = {epoch: record for epoch, record in self.latest.items() if epoch >= oldest}
        records = map(EpochRecord, last_costs)
        self.latest.update(zip(epochs[-len(last_costs) :], records, strict=True))

    def add_late(self, epoch: int, transmission_cost: float, fingerprint: bytes) -> EpochRecord:
        charged = self.latest.get(epoch, EpochRecord(0.0)).holding_cost
        self.latest[epoch] = record = EpochRecord(charged, transmission_cost, fingerprint)
        self.late_report_count += 1
        self.transmission_cost += transmission_cost
        self.recent_total += transmission_cost * _ONE_EPOCH
        return record

    def _charge(self, epochs: int, holding_cost: float, transmission_cost: float) -> None:
        self.epoch_count += epochs
        self.holding_cost += holding_cost
        self.transmission_cost += transmission_cost
        average = (holding_cost + transmission_cost) / epochs
        self.recent_total += (_ONE_EPOCH if epochs == 1 else _weight(epochs)) * (
            average - self.recent_total
        )

    def state(self) -> dict[str, Any]:
        return vars(self) | {"latest": [(epoch, *record) for epoch, record in self.latest.items()]}

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> "Ledger":
        latest = {epoch: EpochRecord(*record) for epoch, *record in state["latest"]}
        return cls(**{**state, "latest": latest})


def _weight(epochs: int) -> float:
    """The share of the recent cost that falls to the latest `epochs`."""
    return float(1 - 0.5 ** (epochs / _RECENT_HALF_LIFE))


_ONE_EPOCH = _weight(1)
