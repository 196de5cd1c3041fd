"""Checks the signal strengths of a report, and lays them out as one array."""

from collections.abc import Sequence

import numpy as np

from aoisched.core.arrays import Matrix
from aoisched.core.errors import InvalidError, quoted
from aoisched.core.limits import MAX_SIGNAL
from aoisched.core.messages import Measurement


def checked_signals(measurements: Sequence[Measurement], channel_count: int) -> Matrix:
    """(len(measurements), M). A single value is repeated for all channels."""
    signals = np.empty((len(measurements), max(channel_count, 1)))
    for position, (user_id, values) in enumerate(measurements):
        if len(values) != 1 and len(values) != signals.shape[1]:
            raise InvalidError(
                f"measurements[{position}].signal_db of user {quoted(user_id)} has "
                f"{len(values):,} values; it must have 1, or one for each of the "
                f"{channel_count} channels"
            )
        signals[position] = values
    if (is_wrong := np.abs(signals) > MAX_SIGNAL).any():
        position, m = divmod(int(is_wrong.argmax()), signals.shape[1])
        raise InvalidError(
            f"measurements[{position}].signal_db[{m}] of user {quoted(measurements[position][0])} "
            f"is {signals[position, m]}; it must be from {-MAX_SIGNAL:g} to {MAX_SIGNAL:g}, "
            "or NaN for none"
        )
    return signals if channel_count else np.empty((len(measurements), 0))
