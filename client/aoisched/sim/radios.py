"""The true success rates of a simulated network, epoch by epoch.

A radio starts from fixed rates or from a trace. Jammers and bursts are laid over it, each on one
channel or on some blocks. `rates` is asked for epochs 1, 2, 3, … in turn, and its (M, N) result is
only to be read. It never changes afterwards, so the same array means the same rates.
"""

import bisect
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.costs import Floats
from aoisched.sim.schema import Bursts, Disturbance, RateChange
from aoisched.sim.traces.trace import ALL, Trace

_MOMENTS = 1_000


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
        self._rates = np.zeros((len(trace.channel_ids), len(trace.user_ids)))
        # Each link's first row holds from the start.
        self._play(np.sort(np.unique(trace.links(), return_index=True)[1])[::-1])
        self._first_rates, self._played = self._rates, 0

    def rates(self, epoch: int) -> Floats:
        elapsed = (epoch - 1) % self._epochs
        if elapsed == 0:
            self._rates, self._played = self._first_rates, 0
        due = int(self._trace.moments.searchsorted(elapsed / self._epochs, "right"))
        if due > self._played:
            self._play(slice(self._played, due))
            self._played = due
        return self._rates

    def _play(self, rows: Any) -> None:
        trace, every = self._trace, slice(None)
        self._rates = self._rates.copy()
        columns = (column[rows].tolist() for column in (trace.channels, trace.users, trace.rates))
        for channel, user, rate in zip(*columns, strict=True):
            self._rates[every if channel == ALL else channel, every if user == ALL else user] = rate


class Packets:
    """Replays a log: in epoch k, each link has the outcome of its k-th packet.

    A link starts over after its last packet. No loss is drawn at random, so bursts keep their
    length.
    """

    def __init__(self, trace: Trace) -> None:
        links, shape = trace.links(), (len(trace.channel_ids) + 1, len(trace.user_ids) + 1)
        order = np.argsort(links, kind="stable")
        self._outcomes = np.append(trace.rates[order] > 0, False)
        self._signals = np.append([] if trace.signals is None else trace.signals[order], np.nan)
        counts = np.bincount(links, minlength=shape[0] * shape[1]).reshape(shape)
        starts = counts.cumsum().reshape(shape) - counts
        # A link's own packets, or else those that stand for all, or else the one loss at the end.
        kinds = np.s_[1:, 1:], np.s_[:1, 1:], np.s_[1:, :1], np.s_[:1, :1]
        has_any = [counts[kind] > 0 for kind in kinds]
        self._starts = np.select(has_any, [starts[kind] for kind in kinds], len(links))
        self._counts = np.select(has_any, [counts[kind] for kind in kinds], 1)

    def rates(self, epoch: int) -> Floats:
        return np.asarray(self._outcomes[self._playing(epoch)], np.float64)

    def signals_db(self, epoch: int) -> Floats:
        """The logged signal strength of each link's packet, or NaN. The log must have some."""
        return np.asarray(self._signals[self._playing(epoch)])

    def _playing(self, epoch: int) -> NDArray[np.intp]:
        return np.asarray(self._starts + (epoch - 1) % self._counts)

    def means(self) -> Floats:
        totals = np.append(0, self._outcomes.cumsum())
        means: Floats = (totals[self._starts + self._counts] - totals[self._starts]) / self._counts
        return means


def mean_rates(trace: Trace) -> Floats:
    """Returns each link's mean success rate over a whole replay, (M, N)."""
    if trace.has_packets:
        return Packets(trace).means()
    replay = Replay(trace, _MOMENTS)
    return np.asarray(sum(replay.rates(epoch + 1) / _MOMENTS for epoch in range(_MOMENTS)))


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
    """A two-state Markov chain that switches a channel between its own rate and a bad one."""

    def __init__(self, bursts: Bursts, rng: np.random.Generator) -> None:
        self._bursts = bursts
        self._rng = rng
        self._bad = rng.random() < 1 / (1 + bursts.mean_gap / bursts.mean_length)

    def rate(self, epoch: int) -> float | None:
        stay = self._bursts.mean_length if self._bad else self._bursts.mean_gap
        self._bad ^= self._rng.random() < 1 / stay
        return self._bursts.success_rate if self._bad else None


class Disturbed:
    """A radio with interference on single channels.

    While interference sets channel m's rate, user n has `shares[m, n]` times that rate.
    """

    def __init__(
        self, radio: Radio, interference: Sequence[tuple[int, Interference]], shares: Floats
    ) -> None:
        self._radio = radio
        self._interference = interference
        self._shares = self._below = self._rates = shares
        self._levels: list[tuple[int, float | None]] = []

    def rates(self, epoch: int) -> Floats:
        below = self._radio.rates(epoch)
        levels = [(channel, source.rate(epoch)) for channel, source in self._interference]
        if below is not self._below or levels != self._levels:
            self._below, self._levels, self._rates = below, levels, below.copy()
            for channel, level in levels:
                if level is not None:
                    self._rates[channel] = np.minimum(level * self._shares[channel], 1)
        return self._rates


class Jammed:
    """A radio with jams, each of which multiplies the rates of the channels that it covers."""

    def __init__(self, radio: Radio, jams: Sequence[tuple[list[int], Interference]]) -> None:
        self._radio = radio
        self._jams = jams
        self._below = self._rates = np.empty(0)
        self._levels: list[float | None] = []

    def rates(self, epoch: int) -> Floats:
        below, levels = self._radio.rates(epoch), [source.rate(epoch) for _, source in self._jams]
        if below is not self._below or levels != self._levels:
            self._below, self._levels, self._rates = below, levels, below.copy()
            for (channels, _), level in zip(self._jams, levels, strict=True):
                if level is not None:
                    self._rates[channels] *= level
        return self._rates


def sources(section: Disturbance, rng: np.random.Generator) -> Iterator[Interference]:
    if section.changes:
        yield Jammer(section.changes, section.repeat_every)
    if section.bursts:
        yield GilbertElliott(section.bursts, rng)
