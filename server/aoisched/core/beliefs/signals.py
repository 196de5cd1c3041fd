"""What signal strengths predict. They correct the chance p₀ that the other beliefs give a pair:

    logit p = logit p₀ + β·x + b·exp(−t/30)

With y for how far a link's latest measurement lay from that link's mean, in the user's own standard
deviations, and t for its age in ticks, x holds y·exp(−t/T) for three T. It also holds
logit p₀·exp(−t/T) and exp(−t/T), by which a fresh measurement can replace what was believed before.
The offset b is the link's own, since a weak link needs a larger y than a strong one.

One β serves the access point, and is learned from the outcomes by recursive logistic regression. So
there is no threshold or unit. The terms without y would also learn from useless measurements, and
blur what the outages know. So the correction is used only while y itself predicts.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoisched.core import tuning
from aoisched.core.arrays import Floats, IntMatrix, Ints, Matrix
from aoisched.core.beliefs.outages import MEAN_RATE, MEMORY, PASSING
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import LOST, NOBODY, is_answer
from aoisched.core.stateful import Stateful
from aoisched.jit import allocating_routine, routine

TIME_CONSTANTS = 3, 10, 30
_DECAYS = np.exp(-np.arange(5 * TIME_CONSTANTS[-1])[:, None] / TIME_CONSTANTS)
"""exp(−t/T). An older measurement counts for nothing."""
_FEATURES = 6
_RECENT_MEASUREMENTS = 200
_FARTHEST = 4.0
"""In standard deviations. A wild value counts as no more."""
_LEAST_CHANCE = 0.01
_OFFSET_STEP = 0.3
_DRIFT = 1e-5
"""The variance that each element of β gains with an outcome, so that it follows the radio."""

LINK = np.dtype(
    [("mean", "f8"), ("count", "f8"), ("deviation", "f8"), ("tick", "i8"), ("offset", "f8")]
)
Features = tuple[float, float, float, float, float, float, float]
"""The last is the offset, whose weight is not learned."""


class SignalModel(NamedTuple):
    is_used: bool
    links: Annotated[NDArray[Any], LINK, 2]
    spreads: Matrix
    """For each user, the variance of its measurements and how many that rests on."""
    fit: Matrix
    """β, and then the rows of its covariance."""
    losses: Floats
    """The recent log loss of p₀, of the correction with y = 0, and of the whole correction."""


NO_SIGNALS = SignalModel(
    False, np.zeros((0, 0), LINK), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(3)
)


class Signals(Stateful):
    STATE: ClassVar[Mapping[str, str]] = {"links": "mn", "spreads": "kn", "fit": "", "losses": ""}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.links, self.spreads = np.zeros(config.shape, LINK), np.zeros((2, config.shape[1]))
        self.fit, self.losses = np.eye(_FEATURES + 1, _FEATURES, -1), np.zeros(3)
        self.model = SignalModel(True, self.links, self.spreads, self.fit, self.losses)

    @classmethod
    def footprint(cls, config: Config) -> int:
        return 2_000 + 16 * config.shape[1] + 80 * config.shape[0] * config.shape[1]

    def gain(self) -> float:
        """The share of the recent outcomes' log loss that the measurements took away."""
        before, blind, corrected = self.losses.tolist()
        without = min(before, blind)
        return max(1 - float(corrected / without), 0.0) if without else 0.0

    def predicts(self) -> bool:
        return self.gain() > tuning.LEAST_SIGNAL_GAIN


@routine
def measure(model: SignalModel, tick: int, users: Ints, signals: Matrix) -> None:
    """Takes a report's measurements, after its outcomes."""
    for i, n in enumerate(users):
        for m, signal in enumerate(signals[i]):
            if np.isnan(signal):
                continue
            link, spreads = model.links[m, n], model.spreads
            link.count = min(link.count + 1, _RECENT_MEASUREMENTS)
            link.mean += (signal - link.mean) / link.count
            deviation = signal - link.mean
            spreads[1, n] = min(spreads[1, n] + 1, _RECENT_MEASUREMENTS * len(model.links))
            spreads[0, n] += (deviation * deviation - spreads[0, n]) / spreads[1, n]
            deviation = deviation / math.sqrt(spreads[0, n]) if spreads[0, n] > 0 else 0.0
            link.deviation, link.tick = min(max(deviation, -_FARTHEST), _FARTHEST), tick


@allocating_routine
def learn(
    model: SignalModel, tick: int, rows: IntMatrix, weights: Matrix, by_outages: bool
) -> None:
    """One step of the extended Kalman filter for each outcome that was measured beforehand."""
    beta, covariance, gain = model.fit[0], model.fit[1:], np.empty(_FEATURES)
    for i in range(len(rows)):
        m, n, result = rows[i, 0], rows[i, 1], rows[i, 2]
        is_outcome = n != NOBODY and (is_answer(result) or result == LOST)
        if not (is_outcome and _is_measured(model.links[m, n], tick)):
            continue
        before = _bounded(weights[i, PASSING if by_outages else MEAN_RATE])
        x = _features(model.links[m, n], tick, before)
        after, is_heard, spread = _corrected(model.fit, x, before), is_answer(result), 0.0
        blind = _corrected(model.fit, (0.0, 0.0, 0.0, x[3], x[4], x[5], x[6]), before)
        for j in range(_FEATURES):
            covariance[j, j] = covariance[j, j] + _DRIFT * (covariance[j, j] < 1)
            gain[j] = 0.0
            for k in range(_FEATURES):
                gain[j] += covariance[j, k] * x[k]
            spread += gain[j] * x[j]
        variance, link = after * (1 - after), model.links[m, n]
        link.offset += _OFFSET_STEP * (is_heard - after) * _DECAYS[tick - link.tick, -1]
        for j in range(_FEATURES):
            beta[j] += gain[j] * (is_heard - after) / (1 + variance * spread)
            for k in range(_FEATURES):
                covariance[j, k] -= gain[j] * gain[k] * variance / (1 + variance * spread)
        for j, chance in enumerate((before, blind, after)):
            loss = -math.log(chance if is_heard else 1 - chance)
            model.losses[j] += (loss - model.losses[j]) / MEMORY


@routine
def correction(model: SignalModel, m: int, n: int, tick: int, chance: float) -> float:
    """p/p₀, for a transmission in that tick which has that chance by the other beliefs."""
    if not _is_measured(model.links[m, n], tick):
        return 1.0
    before = _bounded(chance)
    return _corrected(model.fit, _features(model.links[m, n], tick, before), before) / before


@routine
def _is_measured(link: Any, tick: int) -> bool:
    return bool(link.count > 0 and 0 <= tick - link.tick < len(_DECAYS))


@routine
def _features(link: Any, tick: int, chance: float) -> Features:
    t, y, logit = tick - link.tick, link.deviation, math.log(chance / (1 - chance))
    fast, medium, slow = _DECAYS[t, 0], _DECAYS[t, 1], _DECAYS[t, 2]
    return y * fast, y * medium, y * slow, logit * fast, logit * medium, medium, link.offset * slow


@routine
def _corrected(fit: Matrix, x: Features, chance: float) -> float:
    shift = x[_FEATURES]
    for j in range(_FEATURES):
        shift += fit[0, j] * x[j]
    return _bounded(chance / (chance + (1 - chance) * math.exp(-shift)))


@routine
def _bounded(chance: float) -> float:
    return min(max(chance, _LEAST_CHANCE), 1 - _LEAST_CHANCE)
