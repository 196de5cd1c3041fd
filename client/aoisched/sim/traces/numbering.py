"""Turns one sender's counter into numbers that neither wrap nor restart.

A small step forward is the rule. Any other is, in this order:

- a late or repeated packet, if it is a small step back;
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
_LAST_FRESH = 1
"""A counter starts anew at 0 or 1."""


class Numbered(NamedTuple):
    numbers: NDArray[np.int64]
    is_loose: NDArray[np.bool_]
    """Those whose counter tells nothing. They have the highest number before them."""
    runs: NDArray[np.intp]
    """How many starts have come up to each."""


class Walk:
    """Over packets in the order of time. One that is not intact may have a garbled counter."""

    def __init__(
        self,
        counters: NDArray[np.int64],
        is_intact: NDArray[np.bool_],
        times: Floats | None,
        modulus: int,
        tally: Counter[str],
    ) -> None:
        # Views, whose items are plain numbers.
        self._counters, self._is_intact, self._times = counters.data, is_intact.data, times
        self._modulus, self._tally = modulus, tally
        self._pace = 0.0
        """The usual time from one packet to the next, if that is known."""
        steps = np.diff(counters)
        if times is not None and (usual := (steps > 0) & (steps <= NEAR)).any():
            self._pace = float(np.median(np.diff(times)[usual] / steps[usual]))

    def through(self) -> Numbered:
        numbers, is_loose = array("q"), np.zeros(len(self._counters), np.bool_)
        starts: list[int] = []
        # The highest number so far, with its counter and its place.
        number, top, top_at = 0, -2 * NEAR, 0
        for at, counter in enumerate(self._counters):
            if not 0 <= (step := counter - top) <= NEAR:
                if counter == NO_COUNTER:
                    found: int | str = "loose"
                else:
                    found = self._step(at, top_at, number - starts[-1]) if starts else "start"
                if found == "loose":
                    is_loose[at], step = True, 0
                    numbers.append(number)
                    continue
                if isinstance(found, str):
                    self._tally["restarts"] += bool(starts)
                    step = 2 * NEAR  # Room for late packets before it.
                    starts.append(number + step)
                else:
                    self._tally["wraps"] += step < 0 < found
                    step = found
            numbers.append(number + step)
            if step > 0:
                number, top, top_at = number + step, counter, at
        runs = np.searchsorted(np.array(starts) - NEAR, numbers, "right")
        return Numbered(np.asarray(numbers), is_loose, runs)

    def _step(self, at: int, top_at: int, run: int) -> int | str:
        """From the highest number, which is `run` past the latest start. Or "loose" or "start"."""
        counter, top = self._counters[at], self._counters[top_at]
        ahead, back = (counter - top) % self._modulus, (top - counter) % self._modulus
        if counter >= self._modulus:
            return "loose"
        if ahead <= NEAR:
            return ahead
        may_be_fresh = counter <= _LAST_FRESH and back > 1 and run <= top  # It has not wrapped.
        if back <= NEAR and back < run and not may_be_fresh:
            return -back
        if not self._is_intact[at]:
            return "loose"
        if self._resumes(at, top):
            if counter < top and back <= max(run, NEAR):
                return -back
            self._tally["strays"] += 1
            return "loose"
        room = 0.0  # How many packets the time would have held.
        if self._times is not None and self._pace:
            room = (self._times[at] - self._times[top_at]) / self._pace
        if counter > top:
            return ahead if ahead <= max(_SHORT_GAP, 2 * room) else "start"
        # The further a counter lands from a fresh start, the likelier it has wrapped.
        is_short = ahead <= min(self._modulus // (2 if counter > NEAR else 8), _SHORT_GAP)
        is_timely = counter > _LAST_FRESH and 0.8 * room <= ahead <= 1.25 * room
        return ahead if is_short or is_timely else "start"

    def _resumes(self, at: int, top: int) -> bool:
        """Whether the counter comes back to `top` after this packet and a few in its train."""
        last = self._counters[at]
        following = zip(self._counters[at + 1 :], self._is_intact[at + 1 :], strict=True)
        for counter, is_intact in islice(following, NEAR):
            if is_intact and counter != NO_COUNTER:
                if (onward := (counter - last) % self._modulus) > 1:
                    return (counter - top) % self._modulus < onward
                last = counter
        return False
