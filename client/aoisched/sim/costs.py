"""Holding costs in a scenario: a table, or a short form that expands to one."""

from abc import abstractmethod
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from aoisched.sim.files import Section

Floats = NDArray[np.float64]

# The service's limits, repeated here so that a mistake is named with its place in the file.
MAX_AGES = 4_096
MAX_COST = 1e250

Cost = Annotated[float, Field(ge=0, le=MAX_COST)]


class Form(Section):
    ages: int = Field(default=30, ge=1, le=MAX_AGES)
    scale: Cost = 1.0

    @property
    def length(self) -> int:
        return self.ages

    @abstractmethod
    def shape(self, ages: Floats, rng: np.random.Generator) -> Floats:
        """The costs before scaling."""

    def table(self, rng: np.random.Generator) -> Floats:
        return self.scale * self.shape(np.arange(1.0, self.length + 1), rng)

    def check(self) -> None:
        """Raises ValueError if a cost is too large. It builds the table, so check sizes first."""
        with np.errstate(all="ignore"):
            fits = self.table(np.random.default_rng(0)) <= MAX_COST
        if not fits.all():
            raise ValueError(f"the cost passes {MAX_COST:g} at age {fits.argmin() + 1}")


class Linear(Form):
    kind: Literal["linear"]

    def shape(self, ages: Floats, rng: np.random.Generator) -> Floats:
        return ages


class Power(Form):
    kind: Literal["power"]
    exponent: float = Field(ge=0)

    def shape(self, ages: Floats, rng: np.random.Generator) -> Floats:
        return ages**self.exponent


class Exponential(Form):
    kind: Literal["exponential"]
    base: float = Field(ge=1)

    def shape(self, ages: Floats, rng: np.random.Generator) -> Floats:
        return self.base**ages


class Step(Form):
    """Free up to the deadline, and `scale` from then on."""

    kind: Literal["step"]
    deadline: int = Field(ge=1, lt=MAX_AGES)

    @property
    def length(self) -> int:
        return self.deadline + 1

    def shape(self, ages: Floats, rng: np.random.Generator) -> Floats:
        return np.where(ages > self.deadline, 1.0, 0.0)

    @model_validator(mode="after")
    def _has_no_ages(self) -> Self:
        if "ages" in self.model_fields_set:
            raise ValueError("a step has no 'ages': its table ends one age after the deadline")
        return self


def _matrix_or_number(value: Any) -> str:
    return "matrix" if isinstance(value, list) else "number"


_Matrix = Annotated[
    Annotated[float, Tag("number")]
    | Annotated[list[list[float]], Field(min_length=1, max_length=64), Tag("matrix")],
    Discriminator(_matrix_or_number),
]


class Estimation(Form):
    """The error of a remote estimator of x′ = A·x + w: the trace of Σ_{j<s} Aʲ·Q·Aʲᵀ."""

    kind: Literal["estimation"]
    dynamics: _Matrix
    noise: _Matrix = 1.0

    def shape(self, ages: Floats, rng: np.random.Generator) -> Floats:
        return np.array(self._errors)

    @cached_property
    def _errors(self) -> list[float]:
        dynamics = _square("dynamics", self.dynamics, 1)
        noise = _square("noise", self.noise, len(dynamics))
        if noise.shape != dynamics.shape:
            raise ValueError("noise and dynamics must have the same size")
        if not np.allclose(noise, noise.T) or np.linalg.eigvalsh(noise)[0] < -1e-12:
            raise ValueError("noise must be a covariance: symmetric and not negative")
        growth = []
        for _ in range(self.ages):
            growth.append(np.trace(noise))
            noise = dynamics @ noise @ dynamics.T
        return [*np.cumsum(np.maximum(growth, 0)).tolist()]


def _square(name: str, value: float | list[list[float]], size: int) -> Floats:
    if not isinstance(value, list):
        return value * np.eye(size)
    if any(len(row) != len(value) for row in value):
        raise ValueError(f"{name} must be a number or a square matrix")
    return np.array(value, dtype=np.float64)


class Random(Form):
    """The paper's costs: uniform draws up to `scale`, sorted. Each user draws its own."""

    kind: Literal["random"]
    ages: int = Field(default=10, ge=1, le=MAX_AGES)
    scale: Cost = 20.0

    def shape(self, ages: Floats, rng: np.random.Generator) -> Floats:
        return np.sort(rng.random(len(ages)))


def _never_falling(costs: list[float]) -> list[float]:
    for age in range(1, len(costs)):
        if costs[age] < costs[age - 1]:
            raise ValueError(f"falls from {costs[age - 1]:g} to {costs[age]:g} at age {age + 1}")
    return costs


def _kind(value: Any) -> str | None:
    if isinstance(value, dict):
        return f"kind {value.get('kind')}"
    return "a table" if isinstance(value, list) else None


_Table = Annotated[
    list[Cost], Field(min_length=1, max_length=MAX_AGES), AfterValidator(_never_falling)
]

HoldingCosts = Annotated[
    Annotated[_Table, Tag("a table")]
    | Annotated[Linear, Tag("kind linear")]
    | Annotated[Power, Tag("kind power")]
    | Annotated[Exponential, Tag("kind exponential")]
    | Annotated[Step, Tag("kind step")]
    | Annotated[Estimation, Tag("kind estimation")]
    | Annotated[Random, Tag("kind random")],
    Discriminator(
        _kind,
        custom_error_type="holding_costs",
        custom_error_message="should be a list of numbers, or a table whose kind is "
        "linear, power, exponential, step, estimation or random",
    ),
]


def table_length(costs: list[float] | Form) -> int:
    return len(costs) if isinstance(costs, list) else costs.length


def cost_table(costs: list[float] | Form, rng: np.random.Generator) -> list[float]:
    return costs if isinstance(costs, list) else [*costs.table(rng).tolist()]
