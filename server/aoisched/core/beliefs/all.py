"""All that an access point learns, and the order in which its parts hear a report."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from aoisched.core.arrays import IntMatrix, Matrix
from aoisched.core.beliefs import outages, rates, sampling, signals
from aoisched.core.beliefs.outages import HAD_SAMPLE, WEIGHT_COUNT, OutageModel, Outages
from aoisched.core.beliefs.rates import Estimator, RateModel
from aoisched.core.beliefs.sampling import UNUSED_SENSORS, Sampling, SensorModel
from aoisched.core.beliefs.signals import NO_SIGNALS, SignalModel, Signals
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import Evidence, Measurements
from aoisched.core.stateful import Kept, Stateful
from aoisched.jit import allocating_kernel

_UNMEASURED = Measurements(np.empty(0, np.int64), np.empty((0, 0)))


class Beliefs:
    def __init__(self, config: Config, estimator: type[Estimator], heeds_outages: bool) -> None:
        """Unless it `heeds_outages`, it only watches them."""
        self.config = config
        self.estimator = estimator(config)
        self.outages = Outages(config)
        self.heeds_outages = heeds_outages
        self.sampling: Sampling | None = None
        """None until a report tells of a sample that is not fresh."""
        self.signals: Signals | None = None
        """None until one has a measurement."""

    @property
    def sensors(self) -> SensorModel:
        return self.sampling.model if self.sampling else UNUSED_SENSORS

    @property
    def signal_model(self) -> SignalModel:
        return self.signals.model if self.signals else NO_SIGNALS

    def observe(self, reports: Sequence[Evidence]) -> Matrix:
        """It returns the weights that the outages gave to the reports' rows, end to end."""
        fresh_count = 0
        if not self.sampling:
            telling = (k for k, report in enumerate(reports) if report.tells_of_samples)
            if (fresh_count := next(telling, len(reports))) < len(reports):
                self.sampling = Sampling(self.config, reports[fresh_count].epoch)
        rows = np.concatenate([r.rows for r in reports]) if len(reports) > 1 else reports[0].rows
        ends = accumulate([len(report.rows) for report in reports])
        bounds = np.array(
            [[report.epoch for report in reports], [*ends], [0] * len(reports)], np.int64
        )
        measured = _UNMEASURED
        if given := [report.measurements for report in reports if report.measurements]:
            self.signals = self.signals or Signals(self.config)
            measured = Measurements(*map(np.concatenate, zip(*given, strict=True)))
            bounds[2] = np.cumsum([len((r.measurements or _UNMEASURED).users) for r in reports])
        models = self.outages.model, self.estimator.model, self.sensors, self.signal_model
        weights = np.zeros((len(rows), WEIGHT_COUNT))
        self.outages.is_in_use = learn(
            *models, self.heeds_outages, fresh_count, bounds, rows, measured, weights
        )
        return weights

    def inherit(self, old: "Beliefs", channels: Kept, users: Kept) -> None:
        """Takes over what `old` has learned about the channels and users that remain."""
        self.sampling = Sampling(self.config) if old.sampling else None
        self.signals = Signals(self.config) if old.signals else None
        for name, part in self._parts().items():
            part.inherit(getattr(old, name), channels, users)

    def state(self) -> dict[str, Any]:
        return {name: part.state() for name, part in self._parts().items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.sampling = Sampling(self.config) if "sampling" in state else None
        self.signals = Signals(self.config) if "signals" in state else None
        for name, part in self._parts().items():
            part.restore(state[name])

    def _parts(self) -> dict[str, Stateful]:
        names = "estimator", "outages", "sampling", "signals"
        return {name: part for name in names if (part := getattr(self, name))}


@allocating_kernel
def learn(
    outage_model: OutageModel,
    rate_model: RateModel,
    sensors: SensorModel,
    signal_model: SignalModel,
    heeds_outages: bool,
    fresh_count: int,
    bounds: IntMatrix,
    all_rows: IntMatrix,
    measured: Measurements,
    all_weights: Matrix,
) -> bool:
    """`bounds` has each report's epoch, and where its rows and its measurements end.

    The first `fresh_count` reports came before any sample that was not fresh. It returns whether
    outages are now in use.
    """
    start, first, totals = 0, 0, outage_model.totals[0]
    for k in range(bounds.shape[1]):
        epoch, end, stop = bounds[0, k], bounds[1, k], bounds[2, k]
        is_current = signal_model.is_used and epoch > totals.epoch
        rows, weights, start = all_rows[start:end], all_weights[start:end], end
        rates.look_up(rate_model, rows, weights)
        for i in range(len(rows)):
            weights[i, HAD_SAMPLE] = 1.0
        if k >= fresh_count:
            sampling.look_up(sensors, epoch, rows, weights)
        outages.observe(outage_model, epoch, rows, weights)
        if k >= fresh_count:
            sampling.observe(sensors, rate_model, epoch, rows, weights)
        rates.count(rate_model, epoch, totals.ticks, rows, weights, heeds_outages)
        if is_current:  # A late report's measurements are out of date.
            by_outages = heeds_outages and outages.is_in_use(outage_model)
            signals.learn(signal_model, totals.ticks, rows, weights, by_outages)
            signals.measure(
                signal_model, totals.ticks, measured.users[first:stop], measured.signals[first:stop]
            )
        first = stop
    return outages.is_in_use(outage_model)
