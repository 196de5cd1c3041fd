"""The estimators that give each channel one rate."""

from typing import Any, ClassVar

import numpy as np

from aoisched.core.arrays import Floats, IntMatrix, Matrix
from aoisched.core.beliefs.estimator import CLEAR_PRIOR, HEDGE, Estimate, Estimator
from aoisched.core.beliefs.tally import Counts
from aoisched.core.compiled import kernel, routine


class ChannelEstimator(Estimator):
    """ρ̂ = (successes + 1)/(attempts + 1), without the losses of users that do not answer."""

    prior: ClassVar[float] = 1.0

    def estimate(self, epoch: int, clear: bool = False) -> Estimate:
        rates = np.empty((self.config.shape[0], 1))
        _fill_rates(self.tally.channels, self.config.given_rates, self.prior, clear, rates)
        return Estimate(rates, rates)

    def rates_of(self, rows: IntMatrix) -> Matrix:
        rates = np.empty((len(rows), 2))
        _fill_rows(self.tally.channels, self.config.given_rates, rows, rates)
        return rates


class EmpiricalEstimator(ChannelEstimator):
    """The paper's ρ̂: 1 at first, then successes over attempts. One early loss can end a channel."""

    prior = 0.0
    is_the_papers = True


@routine
def _rate(counts: Any, given: float, prior: tuple[float, float], clear: bool) -> float:
    if not np.isnan(given):
        return given
    if clear:
        return float((counts.clear_successes + CLEAR_PRIOR) / (counts.clear_trials + CLEAR_PRIOR))
    trials = counts.trials + prior[1]
    return float((counts.successes + prior[0]) / trials) if trials else 1.0


@kernel
def _fill_rates(channels: Counts, given: Floats, prior: float, clear: bool, out: Matrix) -> None:
    for m in range(len(channels)):
        out[m, 0] = _rate(channels[m], given[m], (prior, prior), clear)


@kernel
def _fill_rows(channels: Counts, given: Floats, rows: IntMatrix, out: Matrix) -> None:
    for i in range(len(rows)):
        for column in range(2):
            out[i, column] = _rate(channels[rows[i, 0]], given[rows[i, 0]], HEDGE, column == 1)
