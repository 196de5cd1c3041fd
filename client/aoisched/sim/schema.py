"""The keys of a scenario file."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    model_validator,
)

from aoisched.client._driver.pace import MOST_FRAME, MOST_LEAD
from aoisched.sim.costs import Cost, HoldingCosts
from aoisched.sim.durations import seconds_in
from aoisched.sim.files import Section, shown
from aoisched.sim.targets import EpochSeconds, TargetSection
from aoisched.sim.traces.reading import Reading

MAX_USERS = 8_192
MAX_CHANNELS = 256
MAX_BLOCKS = 1_024
MAX_ID_BYTES = 128
MAX_SLOTS = 1_000_000
_RUN = re.compile(r"\s*([0-9]{1,9})\s*(?:[-–]\s*([0-9]{1,9})\s*)?")


def _integer_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _whole_epochs(value: Any) -> Any:
    if isinstance(value, str) and value.rstrip().endswith(("s", "min", "h")):
        raise ValueError("should be a whole number of epochs, with no unit")
    return int(value) if type(value) is float and value.is_integer() else value  # As in 1e6.


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _mcs_numbers(value: Any) -> list[int]:
    runs = [_run("an MCS", each) for each in _listed(_split_at_commas(value))]
    if not runs or any(run[-1] > 11 for run in runs):
        raise ValueError('should list some MCS from 0 to 11, as in [0, 4] or ["0-7"]')
    return [*chain(*runs)]


def _split_at_commas(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


def checked_id(value: str) -> str:
    if not 1 <= len(value.encode()) <= MAX_ID_BYTES:
        raise ValueError(f"should have 1 to {MAX_ID_BYTES} bytes")
    return value


def _ordered(bounds: list[float]) -> list[float]:
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise ValueError("should be a number, or a range [low, high]")
    return bounds


def _range_or_number(value: Any) -> str:
    return "a range" if isinstance(value, list) else "a number"


def _run(kind: str, value: Any) -> range:
    if type(value) is int and value >= 0:
        return range(value, value + 1)
    ends = _RUN.fullmatch(value) if isinstance(value, str) else None
    if not ends or not (run := range(int(ends[1]), int(ends[2] or ends[1]) + 1)):
        raise ValueError(f'should be {kind}\'s number from 0 up, or a rising run such as "0-3"')
    return run


def _seconds(value: Any) -> float:
    if not isinstance(value, str):
        raise ValueError('should be a time with its unit, such as "200us"')
    return float(seconds_in(value))


def _checked_blocks(runs: list[range]) -> list[range]:
    if sum(run.stop - run.start for run in runs) > MAX_BLOCKS:
        raise ValueError(f"should be at most {MAX_BLOCKS:,} blocks")
    seen = set()
    for block in chain(*runs):
        if block >= 2**31:
            raise ValueError(f"block {shown(block)} is past the limit of {2**31 - 1:,}")
        if block in seen:
            raise ValueError(f"block {block} is listed twice")
        seen.add(block)
    return runs


Blocks = Annotated[
    list[Annotated[range, PlainValidator(partial(_run, "a block"))]],
    BeforeValidator(_split_at_commas),
    AfterValidator(_checked_blocks),
]
_Slots = Annotated[
    list[Annotated[range, PlainValidator(partial(_run, "a slot"))]],
    Field(min_length=1),
    BeforeValidator(_split_at_commas),
]
Id = Annotated[str, BeforeValidator(_integer_as_text), AfterValidator(checked_id)]
Epoch = Annotated[int, Field(ge=1, le=10**15), BeforeValidator(_whole_epochs)]
Rate = Annotated[float, Field(ge=0, le=1)]
Decibels = Annotated[float, Field(ge=-100, le=100)]
Noise = Annotated[float, Field(ge=0, le=100)]
Period = Annotated[float, Field(ge=1, le=1e9)]
_Number = TypeVar("_Number")
Drawn = Annotated[
    Annotated[_Number, Tag("a number")]
    | Annotated[list[_Number], AfterValidator(_ordered), Tag("a range")],
    Discriminator(_range_or_number),
]
"""A number, or a range from which one is drawn."""


def bounds(value: float | list[float]) -> tuple[float, float]:
    """Returns the low and high end of a range, or a number twice."""
    return (value[0], value[1]) if isinstance(value, list) else (value, value)


class PolicySection(Section):
    name: str = ""
    estimator: str = ""
    ucb_sigma: float = 0.0
    half_life_epochs: float = 0.0


class Churn(Section):
    mean_stay: float = Field(ge=1)
    mean_absence: float = Field(ge=1)


class Interval(Section):
    starts_at: Epoch = 1
    back_at: Epoch | None = None

    @model_validator(mode="after")
    def _starts_before_ending(self) -> Self:
        if self.back_at is not None and self.back_at <= self.starts_at:
            raise ValueError(f"back_at ({self.back_at}) should be after starts_at")
        return self

    def covers(self, epoch: int) -> bool:
        return self.starts_at <= epoch and (self.back_at is None or epoch < self.back_at)


class Outage(Interval):
    """A dead user's transmissions are all lost. A silent one leaves its grants unused."""

    kind: Literal["dead", "silent"]


class Bursts(Section):
    """The Gilbert–Elliott model of bursty losses. `success_rate` holds in the bad state."""

    success_rate: Rate = 0.0
    mean_length: float = Field(ge=1)
    mean_gap: float = Field(ge=1)


class Steps(Section):
    """Even steps from the first of an entry's users to the last."""

    first: Decibels
    last: Decibels


def _steps_range_or_number(value: Any) -> str:
    return "even steps" if isinstance(value, dict) else _range_or_number(value)


class Fading(Section):
    """Rayleigh fading. A packet is lost while the power is over `margin_db` below its mean."""

    doppler: float = Field(gt=0, le=1e3)
    """The maximum Doppler shift, in cycles per epoch."""
    margin_db: Annotated[
        Annotated[Decibels, Tag("a number")]
        | Annotated[list[Decibels], AfterValidator(_ordered), Tag("a range")]
        | Annotated[Steps, Tag("even steps")],
        Discriminator(_steps_range_or_number),
    ]


class Calibration(Section):
    """What is measured of a user is `scale` times its level, plus the offset and the noise."""

    offset_db: Decibels = 0.0
    scale: float = Field(default=1.0, ge=-100, le=100)
    noise_db: Noise | None = None


class PeriodChange(Section):
    """The sensor restarts, and takes a sample at once. Without a period, it keeps its own."""

    epoch: Epoch
    period: Drawn[Period] | None = None


class SamplingSection(Section):
    kind: Literal["periodic", "poisson"]
    period: Drawn[Period]
    jitter: float = Field(default=0.0, ge=0, le=1e9)
    delay: int = Field(default=0, ge=0, le=10**9)
    """The epochs from a sample's timestamp until it reaches the radio."""
    changes: list[PeriodChange] = Field(default_factory=list)
    pauses: list[Interval] = Field(default_factory=list)
    """The intervals in which the sensor takes no samples, while its clock runs on."""

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        _check_rising(self.changes)
        if self.jitter and self.kind != "periodic":
            raise ValueError("jitter is for periodic sensors")
        return self


def _check_rising(changes: "Sequence[PeriodChange | RateChange]") -> None:
    if any(one.epoch >= other.epoch for one, other in pairwise(changes)):
        raise ValueError("the epochs of changes should rise")


class Member(Section):
    id: Id
    count: int | None = Field(default=None, ge=1, le=MAX_USERS)

    def ids(self) -> list[str]:
        if self.count is None:
            return [self.id]
        return [f"{self.id}-{number}" for number in range(1, self.count + 1)]


class Requirements(Section):
    """What a user needs of the scheduler: low holding costs, an age target, or both."""

    holding_costs: HoldingCosts = Field(default_factory=list)
    target: TargetSection | None = None

    @model_validator(mode="after")
    def _has_costs_or_a_target(self) -> Self:
        if not (self.holding_costs or self.target):
            raise ValueError("the key 'holding_costs' is missing, and there is no 'target'")
        return self


class UserSection(Requirements, Member):
    link_quality: Drawn[Rate] = 1.0
    success_rates: dict[str, Rate] = Field(default_factory=dict)
    joins_at: Epoch = 1
    leaves_at: Epoch | None = None
    churn: Churn | None = None
    sampling: SamplingSection | None = None
    null_frames: bool = True
    """Without null frames, the radio cannot tell a user with nothing to send from a loss."""
    max_grant_share: Rate = 0.0
    outages: list[Outage] = Field(default_factory=list)
    fading: Fading | None = None
    link_fading: Fading | None = None
    bursts: Bursts | None = None
    link_bursts: Bursts | None = None
    packet_bytes: int | None = Field(default=None, ge=1, le=10**7)
    snr_db: Drawn[Decibels] | None = None
    """The SNR that the user has when its power is spread over 242 tones."""
    calibration: Calibration | None = None

    @model_validator(mode="after")
    def _joins_before_leaving(self) -> Self:
        if self.leaves_at is not None and self.leaves_at <= self.joins_at:
            raise ValueError(f"leaves_at ({self.leaves_at}) should be after joins_at")
        return self


class RateChange(Section):
    """A change of a channel's success rate. Without a rate, it restores the channel's own."""

    epoch: Epoch
    success_rate: Rate | None = None


class Disturbance(Section):
    """The keys that a channel and a jam share."""

    blocks: Blocks = Field(default_factory=list)
    changes: list[RateChange] = Field(default_factory=list)
    repeat_every: Epoch | None = None
    bursts: Bursts | None = None

    @property
    def block_numbers(self) -> tuple[int, ...]:
        return tuple(chain(*self.blocks))

    @model_validator(mode="after")
    def _changes_make_sense(self) -> Self:
        epochs = [change.epoch for change in self.changes]
        _check_rising(self.changes)
        if self.repeat_every is not None and not (epochs and epochs[-1] <= self.repeat_every):
            raise ValueError("repeat_every needs changes, all within that many epochs")
        return self


class ChannelSection(Disturbance, Member):
    transmission_cost: Drawn[Cost] = 0.0
    success_rate: Drawn[Rate] | None = None
    known: bool = False

    @model_validator(mode="after")
    def _can_be_known(self) -> Self:
        if self.known and (self.changes or self.success_rate is None):
            raise ValueError("known needs a success_rate with no changes")
        return self


class JamSection(Disturbance):
    """Interference on some blocks. Its rates are the share of transmissions that survive it."""

    blocks: Annotated[Blocks, Field(min_length=1)]

    @model_validator(mode="after")
    def _jams(self) -> Self:
        if not (self.changes or self.bursts):
            raise ValueError("a jam needs changes or bursts, to say when it is on")
        return self


class LayoutSection(Section):
    """The resource units of 802.11ax, as channels."""

    bandwidth_mhz: Literal[20, 40, 80, 160]
    tones: Annotated[list[int], Field(min_length=1), BeforeValidator(_listed)] | None = None
    mcs: Annotated[list[int], PlainValidator(_mcs_numbers)] | None = None
    overhead: Annotated[float, PlainValidator(_seconds)] = 200e-6
    """The part of an epoch that carries no data: trigger, preamble, acknowledgement and gaps."""
    transmission_cost: Drawn[Cost] = 0.0


class SoundingSection(Section):
    period: Epoch
    noise_db: Noise = 1.5
    staggered: bool = True
    """Whether the users are spread over the period, and not all measured in one epoch."""


class AbsenceSection(Section):
    period: int = Field(ge=1, le=MAX_SLOTS)
    slots: _Slots
    # An empty list would turn into its opposite: with no ids, nobody transmits.
    users: Annotated[list[Id], Field(min_length=1), BeforeValidator(_listed)] | None = None
    channels: Annotated[list[Id], Field(min_length=1), BeforeValidator(_listed)] | None = None
    declared: bool = True

    @model_validator(mode="after")
    def _fits_its_period(self) -> Self:
        if (last := max(run[-1] for run in self.slots)) >= self.period:
            raise ValueError(
                f"slot {shown(last)} is past the period; slots count from 0 to {self.period - 1}"
            )
        return self


class TraceSection(Requirements, Reading):
    file: str = Field(min_length=1)
    node: Id | None = None
    channels: Annotated[list[Id] | None, BeforeValidator(_split_at_commas), Field(min_length=1)] = (
        None
    )
    transmission_cost: Drawn[Cost] = 0.0


class TimingSection(Section):
    frame: int = Field(default=1, ge=1, le=MOST_FRAME)
    lead: int | None = Field(default=None, ge=0, le=MOST_LEAD)


class ScenarioFile(Section):
    id: Id | None = None
    epoch: EpochSeconds = 0.0
    epochs: Epoch = 1_000
    seed: int = Field(default=0, ge=0, lt=2**63)
    policy: PolicySection = PolicySection()
    max_transmissions: int = Field(default=0, ge=0, le=MAX_CHANNELS)
    timing: TimingSection = TimingSection()
    users: list[UserSection] = Field(default_factory=list)
    channels: list[ChannelSection] = Field(default_factory=list)
    absences: list[AbsenceSection] = Field(default_factory=list)
    trace: TraceSection | None = None
    layout: LayoutSection | None = None
    jams: list[JamSection] = Field(default_factory=list, max_length=MAX_BLOCKS)
    sounding: SoundingSection | None = None
