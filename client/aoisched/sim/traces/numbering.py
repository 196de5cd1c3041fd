"""Turns one sender's counter into numbers that neither wrap nor restart.

A small step forward is the rule. Any other is, in this order:

- an outage of whole wraps, if the sender is periodic and the time fits that closely;
- a late or repeated packet, if it is a small step back and there was no time for a wrap;
- a stray, if the counter then goes on from where it was;
- a gap, perhaps across a wrap, if it is short or fits the time that has passed;
- or else a restart, across which nothing is known.
"""

from array import array
from collections import Counter
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.costs import Floats
from aoisched.sim.traces.cells import NO_COUNTER

NEAR = 16
"""The longest step that is small."""
_SHORT_GAP = 1_000
_CLOCK_ERROR = 0.01
"""How far a periodic sender may drift from its measured interval, as a share of a silence."""
_LAST_FRESH = 1
"""A counter starts anew at 0 or 1."""


class Numbered(NamedTuple):
    numbers: NDArray[np.int64]
    is_unnumbered: NDArray[np.bool_]
    """Marks the packets whose counter is unusable. Each gets the highest number before it."""
    runs: NDArray[np.intp]
    """For each packet, how many times the counter has started up to there."""


class Unwrapper:
    """Numbers packets that are in the order of time. A damaged packet's counter may be garbled."""

    def __init__(
        self,
        counters: NDArray[np.int64],
        is_intact: NDArray[np.bool_],
        times: Floats | None,
        modulus: int,
        least_modulus: int,
        tally: Counter[str],
    ) -> None:
        """`least_modulus` is the smallest power of two that the counter might have instead."""
        # Views, whose items are plain numbers.
        self._counters, self._is_intact, self._times = counters.data, is_intact.data, times
        self._modulus, self._least_modulus, self._tally = modulus, least_modulus, tally
        self._interval = 0.0
        """The usual time from one packet to the next, if that is known."""
        self._after_silence: set[int] = set()
        """For a periodic sender, the packets that follow a silence of over half a wrap."""
        steps = np.diff(counters)
        if times is not None and (usual := (steps > 0) & (steps <= NEAR)).any():
            intervals = np.diff(times)[usual] / steps[usual]
            self._interval = float(np.median(intervals))
            on_time = abs(intervals - self._interval) < self._interval / 4
            if len(intervals) >= NEAR and on_time.mean() > 0.9:
                self._interval = float(intervals[on_time].mean())
                is_silence = np.diff(times) > self._interval * modulus / 2
                self._after_silence = set((np.flatnonzero(is_silence) + 1).tolist())

    def unwrap(self) -> Numbered:
        numbers, is_unnumbered = array("q"), np.zeros(len(self._counters), np.bool_)
        starts: list[int] = []
        # The highest number so far, with its counter and its place.
        number, top, top_at = 0, -2 * NEAR, 0
        after_silence = self._after_silence
        for at, counter in enumerate(self._counters):
            if not 0 <= (step := counter - top) <= NEAR or at in after_silence:
                if counter == NO_COUNTER:
                    found: int | str = "unnumbered"
                else:
                    found = self._step(at, top_at, number - starts[-1]) if starts else "start"
                if found == "unnumbered":
                    is_unnumbered[at], step = True, 0
                    numbers.append(number)
                    continue
                if isinstance(found, str):
                    self._tally["restarts"] += bool(starts)
                    step = 2 * NEAR  # Room for late packets before it.
                    starts.append(number + step)
                else:
                    self._tally["wraps"] += max(found - step, 0) // self._modulus
                    step = found
            numbers.append(number + step)
            if step > 0:
                number, top, top_at = number + step, counter, at
        runs = np.searchsorted(np.array(starts) - NEAR, numbers, "right")
        return Numbered(np.asarray(numbers), is_unnumbered, runs)

    def _step(self, at: int, top_at: int, run: int) -> int | str:
        """Returns a packet's step from the highest number so far, or "unnumbered" or "start".

        That highest number is the one of the packet at `top_at`, and is `run` past the latest
        start.
        """
        counter, top = self._counters[at], self._counters[top_at]
        ahead, back = (counter - top) % self._modulus, (top - counter) % self._modulus
        if counter >= self._modulus:
            return "unnumbered"
        expected = 0.0  # How many packets the time would have held.
        if self._times is not None and self._interval:
            expected = (self._times[at] - self._times[top_at]) / self._interval
        if at in self._after_silence and self._is_intact[at] and ahead != 1:
            wraps = round((expected - ahead) / self._modulus)
            error, slack = (
                abs(expected - ahead - wraps * self._modulus),
                2 + _CLOCK_ERROR * expected,
            )
            if wraps >= 0 and error <= slack < self._modulus / 8 and counter > _LAST_FRESH:
                return ahead + wraps * self._modulus
        if at in self._after_silence and expected > ahead + self._modulus / 2:
            self._tally["pauses"] += 1
        if ahead <= NEAR:
            return ahead
        may_be_fresh = counter <= _LAST_FRESH and back > 1 and run <= top  # It has not wrapped.
        if back <= NEAR and back < run and not may_be_fresh and expected < 0.8 * ahead:
            return -back
        if not self._is_intact[at]:
            return "unnumbered"
        if self._resumes(at, top):
            if counter < top and back <= max(run, NEAR):
                return -back
            self._tally["strays"] += 1
            return "unnumbered"
        if counter > top:
            return ahead if ahead <= max(_SHORT_GAP, 2 * expected) else "start"
        # The further a counter lands from a fresh start, the likelier it has wrapped.
        is_short = ahead <= min(self._modulus // (2 if counter > NEAR else 8), _SHORT_GAP)
        if is_short or (counter > _LAST_FRESH and _fits(ahead, expected)):
            return ahead
        if self._least_modulus < self._modulus:
            self._tally["narrower"] += _fits((counter - top) % self._least_modulus, expected)
        return "start"

    def _resumes(self, at: int, top: int) -> bool:
        """Whether the counter returns to `top` after this packet and a few that continue it."""
        last = self._counters[at]
        following = zip(self._counters[at + 1 :], self._is_intact[at + 1 :], strict=True)
        for counter, is_intact in islice(following, NEAR):
            if is_intact and counter != NO_COUNTER:
                if (onward := (counter - last) % self._modulus) > 1:
                    return (counter - top) % self._modulus < onward
                last = counter
        return False


def _fits(step: int, expected: float) -> bool:
    return bool(0.8 * expected <= step <= 1.25 * expected)
