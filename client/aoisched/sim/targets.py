"""A scenario's age targets, whose times are in epochs or in real units."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from aoisched.client import AgeTarget
from aoisched.sim.durations import epochs_in, seconds_in, time_text, written
from aoisched.sim.files import Section, shown

# The service's limits, repeated here so that a mistake is named with its place in the file.
_MAX_TARGET_EPOCHS = 10**9
_MIN_LATE_SHARE = 1e-9
_EPOCH_SECONDS = 1e-9, 1e9


def _epoch_seconds(value: Any) -> float:
    if not isinstance(value, str):
        raise ValueError('should be the length of an epoch with its unit, such as "1ms"')
    least, most = _EPOCH_SECONDS
    if not least <= (seconds := float(seconds_in(value))) <= most:
        raise ValueError(f"should be from {least:g} s to {most:g} s")
    return seconds


def _age(value: Any) -> float | str:
    if isinstance(value, str):
        seconds_in(value)
        return value
    if type(value) not in (int, float) or not 1 <= value <= _MAX_TARGET_EPOCHS:
        raise ValueError(
            f'should be a time such as "20ms", or from 1 to {_MAX_TARGET_EPOCHS:,} epochs'
        )
    return float(value)


EpochSeconds = Annotated[float, PlainValidator(_epoch_seconds)]
_Age = Annotated[float | str, PlainValidator(_age)]


class TargetSection(Section):
    max_age: _Age | None = None
    late_share: float | None = None
    mean_age: _Age | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.max_age is None and self.late_share is not None:
            raise ValueError("late_share needs a max_age to be late for")
        if self.max_age is None and self.mean_age is None:
            raise ValueError("should have max_age with late_share, or mean_age")
        if self.max_age is not None and not _MIN_LATE_SHARE <= (self.late_share or 0) < 1:
            raise ValueError(
                "max_age needs a late_share, the share of epochs that may be late: at least "
                f"{_MIN_LATE_SHARE:g} and less than 1, such as 0.001 for 99.9% on time"
            )
        return self

    def in_epochs(self, epoch_seconds: float) -> AgeTarget:
        """Ages are whole epochs, so a deadline between two is rounded down. Raises ValueError."""
        return AgeTarget(
            math.floor(_epochs("max_age", self.max_age, epoch_seconds)),
            self.late_share or 0.0,
            float(_epochs("mean_age", self.mean_age, epoch_seconds)),
        )


def _epochs(key: str, age: float | str | None, epoch_seconds: float) -> float | Fraction:
    if not isinstance(age, str):
        return age or 0
    if not epoch_seconds:
        raise ValueError(
            f"{key} is {shown(age)}, but the length of an epoch is unknown; "
            'write it at the top of the file, as in epoch = "1ms"'
        )
    if not 1 <= (epochs := epochs_in(age, epoch_seconds)) <= _MAX_TARGET_EPOCHS:
        raise ValueError(
            f"{key} is {shown(age)}; it must be from one epoch ({time_text(1, epoch_seconds)}), "
            f"the age of a fresh sample, to {_MAX_TARGET_EPOCHS:,} epochs"
        )
    return epochs


def target_warnings(targets: Iterable[TargetSection]) -> list[str]:
    """Warns of a late share that looks like the share on time."""
    if (share := max((each.late_share or 0 for each in targets), default=0)) <= 0.5:
        return []
    return [
        f"A late_share of {share:g} allows a user to be late in most epochs. "
        f"To have it on time in that share, write {1 - share:.6g}."
    ]


def target_toml(target: AgeTarget, epoch_seconds: float) -> str:
    """Formats a target for a file, in real units wherever those read back as the same target."""

    def age(epochs: float) -> str:
        if epoch_seconds:
            text = written(float(f"{epochs * epoch_seconds:.12g}"))
            if (found := epochs_in(text, epoch_seconds)) >= int(epochs) and float(found) == epochs:
                return f'"{text}"'
        return repr(epochs)

    keys: list[str] = []
    if target.max_age_epochs:
        keys += f"max_age = {age(target.max_age_epochs)}", f"late_share = {target.late_share}"
    if target.mean_age_epochs:
        keys.append(f"mean_age = {age(target.mean_age_epochs)}")
    return f"{{ {', '.join(keys)} }}"


def target_text(target: AgeTarget, epoch_seconds: float, separator: str = ", ") -> str:
    """Formats a target for people, as in "≤ 20 ms for 99.9%" or "mean ≤ 5 s"."""
    parts = []
    if target.max_age_epochs:
        on_time = f"{100 * (1 - target.late_share):.10g}%"
        parts.append(f"≤ {time_text(target.max_age_epochs, epoch_seconds)} for {on_time}")
    if target.mean_age_epochs:
        parts.append(f"mean ≤ {time_text(target.mean_age_epochs, epoch_seconds)}")
    return separator.join(parts)


def target_use(target: AgeTarget, late_share: float, mean_age: float) -> float:
    """Returns the late share or mean age as a multiple of its limit. Above 1 it is missed."""
    return max(
        late_share / target.late_share if target.max_age_epochs else 0,
        mean_age / target.mean_age_epochs if target.mean_age_epochs else 0,
    )
