"""The true success rates of a simulated network, epoch by epoch.

A radio starts from fixed rates or from a trace. Jammers and bursts are laid over it, each on one
channel. `rates` is asked for epochs 1, 2, 3, … in turn, and its (M, N) result is only to be read.
"""

import bisect
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from aoisched.sim.costs import Floats
from aoisched.sim.k7 import Trace
from aoisched.sim.schema import Bursts, RateChange


class Radio(Protocol):
    def rates(self, epoch: int) -> Floats: ...


class Fixed:
    def __init__(self, rates: Floats) -> None:
        self._rates = rates

    def rates(self, epoch: int) -> Floats:
        return self._rates


class Replay:
    """Stretches a trace over so many epochs, and then plays it again."""

    def __init__(self, trace: Trace, epochs: int) -> None:
        self._trace = trace
        self._epochs = epochs
        self._rates = trace.first_rates.copy()
        self._played = 0

    def rates(self, epoch: int) -> Floats:
        elapsed = (epoch - 1) % self._epochs
        if elapsed == 0:
            self._rates, self._played = self._trace.first_rates.copy(), 0
        measurements = self._trace.measurements
        while self._played < len(measurements):
            moment, channel, user, rate = measurements[self._played]
            if moment > elapsed / self._epochs:
                break
            self._rates[channel, user] = rate
            self._played += 1
        return self._rates


class Interference(Protocol):
    def rate(self, epoch: int) -> float | None:
        """The channel's rate in this epoch, or None to leave it as it is."""


class Jammer:
    """Sets a channel's rate at given epochs."""

    def __init__(self, changes: Sequence[RateChange], repeat_every: int | None) -> None:
        self._epochs = [change.epoch for change in changes]
        self._rates = [None, *(change.success_rate for change in changes)]
        self._period = repeat_every

    def rate(self, epoch: int) -> float | None:
        if self._period:
            epoch = (epoch - 1) % self._period + 1
        return self._rates[bisect.bisect_right(self._epochs, epoch)]


class GilbertElliott:
    """A channel that falls into a bad state and out again, with no memory of how long it was so."""

    def __init__(self, bursts: Bursts, rng: np.random.Generator) -> None:
        self._bursts = bursts
        self._rng = rng
        self._bad = rng.random() < 1 / (1 + bursts.mean_gap / bursts.mean_length)

    def rate(self, epoch: int) -> float | None:
        stay = self._bursts.mean_length if self._bad else self._bursts.mean_gap
        self._bad ^= self._rng.random() < 1 / stay
        return self._bursts.success_rate if self._bad else None


class Disturbed:
    """`shares[m, n]` is the part of a channel's disturbed rate that the user reaches."""

    def __init__(
        self, radio: Radio, interference: Sequence[tuple[int, Interference]], shares: Floats
    ) -> None:
        self._radio = radio
        self._interference = interference
        self._shares = shares

    def rates(self, epoch: int) -> Floats:
        rates = self._radio.rates(epoch).copy()
        for channel, source in self._interference:
            if (rate := source.rate(epoch)) is not None:
                rates[channel] = np.minimum(rate * self._shares[channel], 1)
        return rates
