"""A report as the beliefs take it: by position, and in one array."""

from dataclasses import dataclass
from typing import NamedTuple

from aoisched.core.arrays import IntMatrix, Ints, Matrix
from aoisched.core.messages import EMPTY
from aoisched.jit import routine

LOST = -3
UNUSED = -4
NOBODY = -1
"""In place of a user that has left."""


class Measurements(NamedTuple):
    users: Ints
    """Each at most once, and none that has left."""
    signals: Matrix
    """(len(users), M), with NaN where there is none."""


@dataclass(slots=True)
class Evidence:
    epoch: int
    rows: IntMatrix
    """Each a channel, a user and a result: the age of a sample, EMPTY, UNHEARD, LOST or UNUSED."""
    tells_of_samples: bool = False
    """Whether any result is an old sample, EMPTY or UNHEARD."""
    measurements: Measurements | None = None


@routine
def is_answer(result: int) -> bool:
    return result >= EMPTY
