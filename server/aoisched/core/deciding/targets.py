"""Age targets: what is learned about them as epochs close.

Each target has a multiplier μ ≥ 1, which `steering` raises while it is missed. Each user also has
the success rate of its own grants, whichever channels they were on. `urgency` decides by both.
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from aoisched.core import tuning
from aoisched.core.arrays import Floats, IntMatrix, Ints
from aoisched.core.beliefs.rates import PRIOR_ATTEMPTS
from aoisched.core.deciding.steering import steered
from aoisched.core.messages import UNHEARD
from aoisched.core.network.config import Config
from aoisched.core.network.evidence import NOBODY, is_answer
from aoisched.core.stateful import Kept, Stateful
from aoisched.jit import kernel, routine

LATE_AIM = 0.4
MEAN_AIM = 0.96
"""The scheduler aims at these shares of what a target allows, so that chance does not break it."""
LATE_STEP = 0.05
"""Of log μ, for each late epoch."""
MEAN_STEP = 0.05
"""Of log μ, for a mean age A that is twice too high during A epochs."""
_RECENT_TRIES = 300
_COUNTED_TRIES = 4
"""Only so many tries after an answer count for the rate, so that one outage does not ruin it."""

TARGET = np.dtype(
    [
        ("log_deadline", "f8"),  # log μ of the deadline,
        ("log_mean", "f8"),  # and of the mean.
        ("tries", "f8"),
        ("answers", "f8"),
        ("misses", "i8"),  # Since its last answer.
    ]
)


class TargetModel(NamedTuple):
    is_used: bool
    max_ages: Ints
    late_shares: Floats
    mean_ages: Floats
    users: Annotated[NDArray[Any], TARGET, 1]


NO_TARGETS = TargetModel(
    False, np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, TARGET)
)


class Targets(Stateful):
    STATE: ClassVar[Mapping[str, str]] = {"users": "n"}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.users = np.zeros(config.shape[1], TARGET)
        limits = config.max_ages, config.late_shares, config.mean_ages
        self.model = TargetModel(True, *limits, self.users)

    def close(self, ages: Ints, epochs: int, rows: IntMatrix) -> None:
        """So many epochs close, which begin at these ages. `rows` are the last one's outcomes."""
        _close(self.model, ages, float(epochs), rows)

    def inherit(self, old: Self, channels: Kept, users: Kept) -> None:
        """A target that has changed starts afresh."""
        super().inherit(old, channels, users)
        for now, before in zip(users.new.tolist(), users.old.tolist(), strict=True):
            if self.config.targets.get(now) != old.config.targets.get(before):
                self.users["log_deadline"][now] = self.users["log_mean"][now] = 0


@routine
def success_rate(user: Any) -> float:
    rate = (user.answers + PRIOR_ATTEMPTS * tuning.TYPICAL_RATE) / (user.tries + PRIOR_ATTEMPTS)
    return float(min(rate, tuning.MOST_RATE))


@kernel
def _close(model: TargetModel, ages: Ints, epochs: float, rows: IntMatrix) -> None:
    """Ages far past a target count as no worse. An outage causes them, and priority is no cure."""
    for n, user in enumerate(model.users):
        first, deadline, mean = float(ages[n]), model.max_ages[n], model.mean_ages[n]
        if deadline:
            late = max(min(first + epochs - 1, 2 * deadline) - max(first - 1, deadline), 0.0)
            excess = late - LATE_AIM * model.late_shares[n] * epochs
            user.log_deadline = steered(user.log_deadline, LATE_STEP * excess, 0.0)
        if mean:
            excess = (min((first + (epochs - 1) / 2) / mean, 4.0) - MEAN_AIM) * epochs / mean
            user.log_mean = steered(user.log_mean, MEAN_STEP * excess, 0.0)
    for i in range(len(rows)):
        n, result = rows[i, 1], rows[i, 2]
        if n != NOBODY and result != UNHEARD:
            user = model.users[n]
            if user.misses < _COUNTED_TRIES:
                user.tries += 1 - user.tries / _RECENT_TRIES
                user.answers += is_answer(result) - user.answers / _RECENT_TRIES
            user.misses = 0 if is_answer(result) else user.misses + 1
