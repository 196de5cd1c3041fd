"""Converts times of `time.time()` to `time.monotonic()`, also across a step of the wall clock."""

import math
import time

TOLERATED_SKEW_SECONDS = 1.0
"""How far a device's clock may run ahead of the gateway's."""
_LEAST_STEP_SECONDS = 0.05
"""A smaller change of the offset is slewing, or a delay between reading the two clocks."""


class WallClock:
    def __init__(self) -> None:
        self._checked_at = time.monotonic()
        self._offset = self._offset_before_step = time.time() - self._checked_at
        self._step_began = self._step_ended = -math.inf
        """The latest step lies between these two monotonic times."""

    def check(self) -> None:
        """Notices a step. The more often it is called, the better the time of a step is known."""
        now = time.monotonic()
        offset = time.time() - now
        if abs(offset - self._offset) > _LEAST_STEP_SECONDS:
            self._offset_before_step = self._offset
            self._step_began, self._step_ended = self._checked_at, now
        self._offset, self._checked_at = offset, now

    def to_monotonic(self, timestamp: float) -> float:
        """A sample may have been stamped before the latest step, and then the old offset holds."""
        self.check()
        by_new, by_old = timestamp - self._offset, timestamp - self._offset_before_step
        # Of a date a little ahead and one further behind, the nearer is the likelier.
        skew = min(max(self._checked_at - by_old, _LEAST_STEP_SECONDS), TOLERATED_SKEW_SECONDS)
        fits_after_step = self._step_began <= by_new <= self._checked_at + skew
        return by_old if by_old <= self._step_ended and not fits_after_step else by_new
