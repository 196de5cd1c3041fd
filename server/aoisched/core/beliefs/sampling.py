"""When each user takes its samples, learned from the reports alone.

An answer shows that the user's newest sample was taken at its timestamp, and that none has reached
its radio since. An unheard grant shows the latter only by some chance. A user is one of two kinds:

- At random, with the same chance in every epoch. A chance of 1 is a user that samples on demand.
- Periodic, with a period that need not be whole, a phase that follows its clock, and a jitter.

Every user begins on demand. Either kind may have a delay from the timestamp to the radio.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from aoisched.core import tuning
from aoisched.core.arrays import Floats, IntMatrix, Ints, Matrix
from aoisched.core.beliefs.outages import CLEAR, CLEAR_RATE, COUNTED, EXCUSED, HAD_SAMPLE, PASSING
from aoisched.core.beliefs.rates import RateModel, revise
from aoisched.core.formulas.periods import arrived, best_period, periods_in
from aoisched.core.messages import EMPTY, UNHEARD
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import NOBODY, is_answer
from aoisched.core.stateful import Kept, Stateful
from aoisched.jit import allocating_routine, routine

WINDOW = 16
"""The samples that a period and a delay are fitted to."""
EVIDENCE_TO_ADOPT = 4.0
EVIDENCE_TO_DROP = -6.0
FADE = 0.98
"""For each sample, of the counts behind the chance of one."""
PHASE_GAIN = 0.5
_FIT_EVERY = 4
_FAR = 2**40
_NEVER = -4.0 * _FAR

SENSOR = np.dtype(
    [
        ("taken", "f8"),  # When the newest sample that has been seen was taken.
        ("answered", "f8"),  # The latest poll that probably left it with nothing to send.
        ("looked", "f8"),  # The latest poll that told of its samples,
        ("pending", "f8"),  # and the chance that it left one undelivered.
        ("channel", "i8"),  # Of that poll, if its loss has been counted by that chance,
        ("blame", "f8"),  # and the share of the loss that was counted as clear.
        ("hits", "f8"),
        ("exposure", "f8"),  # The epochs known to have had a sample or none; `hits` had one.
        ("silence", "f8"),  # More such epochs, since the newest sample.
        ("counts", "i8"),  # Of gaps. The latest lie in the next three, as in a ring.
        ("gaps", "f8", (WINDOW,)),
        ("quiets", "f8", (WINDOW,)),
        ("ages", "f8", (WINDOW,)),
        ("fit_at", "i8"),
        ("periods", "f8"),  # 0 for a user that is not periodic.
        ("spreads", "f8"),
        ("phases", "f8"),  # How much later than its timestamp the newest sample was due.
        ("delays", "f8"),  # Rounded up when used. It sinks until a poll comes too early.
    ]
)
Sensors = Annotated[NDArray[Any], SENSOR, 1]


Triple = tuple[float, float, float]


class SensorModel(NamedTuple):
    sensors: Sensors
    origin: Ints
    """The one epoch from which the sensors' times are counted, so that they are exact as floats."""


UNUSED_SENSORS = SensorModel(np.zeros(0, SENSOR), np.zeros(1, np.int64))
"""What a kernel is given, and does not read, while every sample has been fresh."""


class Rhythms(NamedTuple):
    intervals: Floats
    """The mean epochs from one sample to the next."""
    jitters: Floats
    """0 for a user that is not periodic."""
    delays: Floats


class Sampling(Stateful):
    STATE: ClassVar[Mapping[str, str]] = {"origin": "", "sensors": "n"}

    def __init__(self, config: Config, origin: int = 0) -> None:
        super().__init__(config)
        self.origin = np.array([origin], np.int64)
        self.sensors: Sensors = np.zeros(config.shape[1], SENSOR)
        self.sensors[["hits", "exposure", "spreads", "fit_at"]] = 1, 1, 1, _FIT_EVERY
        self.sensors[["taken", "answered", "looked"]] = _NEVER
        self.sensors["channel"] = NOBODY
        self.model = SensorModel(self.sensors, self.origin)

    @classmethod
    def footprint(cls, config: Config) -> int:
        return 4_000 + 1_200 * config.shape[1]

    def rhythms(self) -> Rhythms:
        sensors = self.sensors
        is_periodic = sensors["periods"] > 0
        at_random = (sensors["exposure"] + sensors["silence"]) / sensors["hits"]
        intervals = np.where(is_periodic, sensors["periods"], at_random)
        return Rhythms(intervals, sensors["spreads"] * is_periodic, np.ceil(sensors["delays"]))

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        super().inherit(old, channels, users)
        self.sensors["channel"] = NOBODY  # The positions may have changed.


@routine
def look_up(model: SensorModel, epoch: int, rows: IntMatrix, weights: Matrix) -> None:
    """Fills in HAD_SAMPLE for a report's unheard grants."""
    if abs(epoch - model.origin[0]) > _FAR:
        model.origin[0] = epoch
        for sensor in model.sensors:
            sensor.taken = sensor.answered = sensor.looked = _NEVER
    now = float(epoch - model.origin[0])
    for i in range(len(rows)):
        if rows[i, 1] != NOBODY and rows[i, 2] == UNHEARD:
            sensor = model.sensors[rows[i, 1]]
            if sensor.periods:
                _, number, has_come = _due(sensor, now)
                fresh = has_come if number == 1 else 1.0
            else:
                fresh = _chance_within(sensor, max(now - sensor.looked, 1.0))
            weights[i, HAD_SAMPLE] = sensor.pending + (1 - sensor.pending) * fresh


@routine
def observe(
    model: SensorModel, rates: RateModel, epoch: int, rows: IntMatrix, weights: Matrix
) -> None:
    """Takes one report, and revises the `rates` by what it shows of earlier unheard grants."""
    now = float(epoch - model.origin[0])
    for i in range(len(rows)):
        n, result, own = rows[i, 1], rows[i, 2], weights[i]
        if n == NOBODY or not (is_answer(result) or result == UNHEARD):
            continue
        sensor, age = model.sensors[n], float(min(result, _FAR))
        if now <= sensor.looked:  # A late report tells nothing that the polls after it have not.
            continue
        if sensor.channel != NOBODY:
            losses = _hindsight(sensor, now, result, own[PASSING])
            revise(rates, sensor.channel, n, losses, losses * sensor.blame)
        sensor.channel = rows[i, 0] if result == UNHEARD and not own[EXCUSED] else NOBODY
        sensor.blame = own[CLEAR] / max(own[COUNTED], 1e-300)
        if result > EMPTY and now - age > sensor.taken:
            _note_sample(sensor, now, age)
            if sensor.counts >= sensor.fit_at:
                _fit(sensor)
        else:
            if sensor.taken == _NEVER:  # Its last sample is taken to be a recent one.
                sensor.taken = sensor.answered = sensor.looked = now - 1
                sensor.counts = -1
            if result == UNHEARD:
                _note_unheard(sensor, now, min(own[CLEAR_RATE], tuning.MOST_RATE), own[COUNTED])
                continue
            _note_nothing_new(sensor, now)
        sensor.answered = sensor.looked = now
        sensor.pending = 0.0


@routine
def _hindsight(sensor: Any, now: float, result: int, passing: float) -> float:
    """How much more of a loss the unheard poll before this one was than it seemed. On average 0.

    Deliveries alone cannot tell a slow sensor from a poor link. But a lost sample that is not
    replaced shows by its timestamp, and stands in for those that do not show.
    """
    is_shown = result > EMPTY and now - result + math.ceil(sensor.delays) <= sensor.looked
    if sensor.periods:
        revealing = passing * (_due(sensor, now)[1] == 1)
    else:
        revealing = passing * (1 - _chance_within(sensor, now - sensor.looked))
    return float((is_shown - sensor.pending * revealing) / max(revealing, tuning.LEAST_REVEALING))


@routine
def _note_sample(sensor: Any, now: float, age: float) -> None:
    taken, unseen = now - age, now - sensor.looked
    gap, quiet = taken - sensor.taken, sensor.answered - sensor.taken
    is_first = gap > 2 * _FAR or sensor.counts < 0
    sensor.counts = max(sensor.counts, 0)
    _learn_delay(sensor, age, 0.0 if is_first else sensor.looked - taken + 1)
    waited = age - math.ceil(sensor.delays) + 1
    exposure = max(sensor.silence + min(waited, unseen), waited)
    sensor.hits = FADE * sensor.hits + 1
    sensor.exposure = FADE * sensor.exposure + exposure
    sensor.taken, sensor.silence = taken, 0.0
    if is_first:
        return

    place, period = sensor.counts % WINDOW, sensor.periods
    sensor.gaps[place], sensor.quiets[place], sensor.ages[place] = gap, quiet, age
    sensor.counts += 1
    if period:
        error = sensor.phases + periods_in(gap, period) * period - gap
        if abs(error) < 3 * sensor.spreads + 0.5:
            sensor.phases = (1 - PHASE_GAIN) * error
        else:
            sensor.phases = sensor.fit_at = 0


@routine
def _learn_delay(sensor: Any, age: float, missed: float) -> None:
    """No sample is younger than the delay. This one was `missed` until it was so old."""
    youngest = age
    for i in range(min(sensor.counts, WINDOW)):
        youngest = min(youngest, sensor.ages[i])
    delay = max(sensor.delays - 1 / WINDOW, missed if missed <= youngest else 0.0, 0.0)
    sensor.delays = min(delay, youngest)


@routine
def _note_nothing_new(sensor: Any, now: float) -> None:
    sensor.silence += now - sensor.looked
    period = sensor.periods
    if period and now - sensor.taken - sensor.delays > period + 4 * sensor.spreads + 2:
        # It has stopped, restarted or slowed down. Its next sample will tell which.
        sensor.periods, sensor.fit_at = 0.0, sensor.counts
        sensor.hits, sensor.exposure = 3.0, 3 * period


@routine
def _note_unheard(sensor: Any, now: float, rate: float, lost: float) -> None:
    """`rate` leaves outages out: a sensor that is thought too fast seems to be out, and that must
    not excuse its silence."""
    unseen = now - sensor.looked
    fresh = _chance_within(sensor, unseen)
    # The slope of the log likelihood. A sample counted by its chance would be its own evidence.
    sensor.silence += unseen * rate * (1 - fresh) / (1 - fresh * rate)
    sensor.pending, sensor.looked = lost, now
    if sensor.pending < 0.5:
        sensor.answered = now


@allocating_routine
def _fit(sensor: Any) -> None:
    gaps, quiets = np.empty(WINDOW), np.empty(WINDOW)
    count, before = min(sensor.counts, WINDOW), sensor.periods
    sensor.fit_at = sensor.counts + _FIT_EVERY * (2 if before else 1)
    shortest, silence = np.inf, 0.0
    for i in range(count):
        gaps[i] = sensor.gaps[i]
        quiets[i] = max(min(sensor.quiets[i] - math.ceil(sensor.delays), gaps[i] - 1), 0.0)
        shortest, silence = min(shortest, gaps[i]), silence + quiets[i]
    if not (count and (silence or before)):  # It samples on demand.
        return
    guesses = gaps[(sensor.counts - 1) % WINDOW], before if before else shortest
    period, variance, evidence = best_period(gaps[:count], quiets[:count], guesses)
    is_same = abs(period - before) < 0.1 * before
    sensor.periods = period * (evidence > (EVIDENCE_TO_DROP if is_same else EVIDENCE_TO_ADOPT))
    sensor.phases *= is_same
    # A gap has the jitter and the rounding of two samples, and a forecast less than that.
    sensor.spreads = math.sqrt(max(0.66 * variance - 0.05, 0.04))


@routine
def _chance_within(sensor: Any, epochs: float) -> float:
    """Of a sample at random in so many epochs, averaged over all that its rate may still be."""
    hits, misses = sensor.hits, max(sensor.exposure - sensor.hits, 0.0) + 1
    before = math.lgamma(hits + misses) - math.lgamma(misses)
    after = math.lgamma(hits + misses + epochs) - math.lgamma(misses + epochs)
    return 1 - math.exp(min(before - after, 0.0))


@routine
def _due(sensor: Any, now: float) -> tuple[float, float, float]:
    """Of the periodic sample that is due nearest to now: how long ago that was, its number since
    the newest that was seen, and the chance that it has come since the last poll."""
    since = now - sensor.taken - math.ceil(sensor.delays) - sensor.phases
    number = periods_in(since, sensor.periods)
    overdue = since - number * sensor.periods + 0.5
    has_come = arrived(overdue, sensor.spreads * (0.9 + 0.1 * number))
    had_come = min(arrived(overdue - (now - sensor.looked), sensor.spreads), 0.99)
    return overdue, number, min(max((has_come - had_come) / (1 - had_come), 0.0), 1.0)


@routine
def newest_sample(
    model: SensorModel, n: int, epoch: int, since_grant: float, look_away: float
) -> tuple[Triple, Triple]:
    """Three ages that the user's newest sample may have in that epoch, and their chances.

    The first possibility is that there is nothing new. `since_grant` counts from the user's latest
    grant on the air. One that is never polled would never be found to have changed, so after
    `look_away` epochs it is taken to have a fresh sample. That one has no delay, since a delay
    that was learned too long could make every poll look useless.
    """
    sensor, now = model.sensors[n], float(min(epoch - model.origin[0], 4 * _FAR))
    delay, period = float(math.ceil(sensor.delays)), sensor.periods
    held, unseen = now - sensor.taken - delay, max(now - sensor.looked, 0.0)
    if period:
        overdue, number, has_come = _due(sensor, now)
        fresh = sensor.pending + (1 - sensor.pending) * has_come if number == 1 else has_come
        ages = held, overdue, held if number == 1 else overdue + period
        chances = 0.0, fresh, 1 - fresh
        away = 2 * period
    else:
        # A long silence outweighs a long history.
        rate = sensor.hits / (sensor.exposure + sensor.silence)
        rate = min(rate, 3 / (max(sensor.answered - sensor.taken - delay, 0.0) + 1))
        slope = math.log1p(-min(rate, 1 - 1e-16))
        fresh = 1 - (1 - sensor.pending) * math.exp(slope * unseen)
        # Two points that stand for a geometric law: they keep the mean of a long one.
        ages = held, math.log1p(-0.3 * fresh) / slope, math.log1p(-0.81 * fresh) / slope
        chances = 1 - fresh, fresh / 2, fresh / 2
        away = min(0.5 / rate, tuning.LONGEST_LOOK_AWAY)
    if min(since_grant, unseen) > max(look_away, away):
        return (0.0, 0.0, 0.0), chances
    return (delay + _whole(ages[0]), delay + _whole(ages[1]), delay + _whole(ages[2])), chances


@routine
def _whole(epochs: float) -> float:
    return float(np.floor(epochs)) if epochs > 0 else 0.0
