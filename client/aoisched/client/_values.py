"""The values that the library takes and returns. `scheduler.proto` explains each field."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Self, TypeVar

from aoisched.client._errors import wrong

T = TypeVar("T")

_IMPLIED: Any = object()


def row(field: str, items: Iterable[T], wanted: str) -> tuple[T, ...]:
    """A copy. Text and mappings can be iterated too, but that is never what was meant."""
    is_unordered = isinstance(items, set | frozenset) and field in ("holding_costs", "signal_db")
    if not (is_unordered or isinstance(items, str | bytes | Mapping)):
        try:
            iterator = iter(items)
        except TypeError:
            pass
        else:
            return tuple(iterator)
    raise wrong(field, items, wanted)


@dataclass(frozen=True)
class AgeTarget:
    """A deadline with the share of epochs that may miss it, a mean age, or both. 0 is none."""

    max_age_epochs: int = 0
    late_share: float = 0.0
    mean_age_epochs: float = 0.0


@dataclass(frozen=True)
class User:
    """It needs holding costs, a target, or both."""

    id: str
    holding_costs: Sequence[float] = ()
    max_grant_share: float = 0.0
    target: AgeTarget | None = None

    def __post_init__(self) -> None:
        wanted = "a list of the costs at ages 1, 2, …"
        object.__setattr__(self, "holding_costs", row("holding_costs", self.holding_costs, wanted))


@dataclass(frozen=True)
class Channel:
    id: str
    transmission_cost: float = 0.0
    known_success_rate: float | None = None
    blocks: Sequence[int] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", row("blocks", self.blocks, "a list of integers"))


@dataclass(frozen=True)
class Policy:
    """Empty and 0 stand for the server's defaults: `idx-v-r` with `channel`."""

    name: str = ""
    estimator: str = ""
    ucb_sigma: float = 0.0
    half_life_epochs: float = 0.0


@dataclass(frozen=True)
class AccessPoint:
    id: str
    users: Sequence[User] = ()
    channels: Sequence[Channel] = ()
    policy: Policy = Policy()
    max_transmissions: int = 0
    epoch_seconds: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "users", row("users", self.users, "a list"))
        object.__setattr__(self, "channels", row("channels", self.channels, "a list"))


class Assignment(NamedTuple):
    user_id: str
    channel_id: str
    index: float  # type: ignore[assignment]  # Hides tuple.index, to keep the API's name.


class _Transmission(NamedTuple):
    user_id: str
    channel_id: str
    delivered: bool


class Outcome(_Transmission):
    """It unpacks as three values. What it says of the sample is given and read by name.

    Outcome("pump", "11", True, sample_age_epochs=3)    # a sample taken three epochs ago
    Outcome("pump", "11", empty=True)                   # an answer with nothing new
    Outcome("pump", "11", unheard=True)                 # nothing to send, or a loss: who knows
    """

    sample_age_epochs = 0
    empty = False
    unheard = False

    def __new__(
        cls,
        user_id: str,
        channel_id: str,
        delivered: bool = _IMPLIED,
        *,
        sample_age_epochs: int = 0,
        empty: bool = False,
        unheard: bool = False,
    ) -> Self:
        if delivered is _IMPLIED:
            if not (empty or unheard):
                raise TypeError("an Outcome needs delivered, unless it is empty or unheard")
            delivered = False
        outcome = tuple.__new__(cls, (user_id, channel_id, delivered))
        if sample_age_epochs != 0:
            vars(outcome)["sample_age_epochs"] = sample_age_epochs
        if empty:
            vars(outcome)["empty"] = empty
        if unheard:
            vars(outcome)["unheard"] = unheard
        return outcome

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"an Outcome is frozen; use _replace({name}=...)")

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | vars(self)

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and vars(self) == getattr(other, "__dict__", {})

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return super().__hash__()

    def __repr__(self) -> str:
        return f"Outcome({', '.join(f'{key}={value!r}' for key, value in self._asdict().items())})"


def copied_outcomes(outcomes: Iterable[Outcome]) -> list[Outcome]:
    """Plain triples become outcomes too."""
    is_list = type(outcomes) is list
    copy = list(outcomes if is_list else row("outcomes", outcomes, "a list of outcomes"))
    for position, each in enumerate(copy):
        if not isinstance(each, Outcome):
            field, wanted = f"outcomes[{position}]", "an Outcome(user_id, channel_id, delivered)"
            parts: tuple[Any, ...] = row(field, each, wanted)
            if len(parts) != 3:
                raise wrong(field, each, wanted)
            copy[position] = Outcome(*parts)
    return copy


@dataclass(frozen=True)
class Measurement:
    """One value for all channels, or one for each in their order, with NaN where there is none."""

    user_id: str
    signal_db: Sequence[float]

    def __post_init__(self) -> None:
        wanted = "a list with one number, or with one for each channel"
        object.__setattr__(self, "signal_db", row("signal_db", self.signal_db, wanted))


@dataclass(frozen=True)
class Report:
    epoch: int
    outcomes: Sequence[Outcome]
    measurements: Sequence[Measurement] = ()

    def __post_init__(self) -> None:
        if type(self.measurements) is not tuple:
            object.__setattr__(
                self, "measurements", row("measurements", self.measurements, "a list")
            )
        copy = copied_outcomes(self.outcomes)
        kept = tuple(copy) if isinstance(self.outcomes, tuple) else copy
        object.__setattr__(self, "outcomes", kept)


@dataclass(frozen=True)
class Restriction:
    """What is unavailable in one epoch of a plan."""

    epoch: int
    unavailable_user_ids: Sequence[str] = ()
    unavailable_channel_ids: Sequence[str] = ()

    def __post_init__(self) -> None:
        for field in ("unavailable_user_ids", "unavailable_channel_ids"):
            object.__setattr__(self, field, row(field, getattr(self, field), "a list of ids"))


@dataclass(frozen=True)
class Decision:
    epoch: int
    assignments: Sequence[Assignment]


@dataclass(frozen=True)
class EpochCost:
    epoch: int
    holding_cost: float
    transmission_cost: float


class Condition(StrEnum):
    """How a user fares."""

    SERVED = "served"
    NOT_ANSWERING = "not_answering"
    OUTBID = "outbid"
    NOT_WORTH_SENDING = "not_worth_sending"
    HELD_BY_BUDGET = "held_by_budget"


class TargetState(StrEnum):
    """Whether the recent epochs meet a user's target."""

    MET = "met"
    MISSED = "missed"
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class AgePercentiles:
    p50: int = 0
    p90: int = 0
    p99: int = 0
    p999: int = 0


@dataclass(frozen=True)
class EpochShares:
    granted: float = 0.0
    outbid: float = 0.0
    budget: float = 0.0
    unavailable: float = 0.0
    outage: float = 0.0
    no_sample_due: float = 0.0
    fallback: float = 0.0


@dataclass(frozen=True)
class Outages:
    share: float = 0.0
    mean_length_epochs: float = 0.0


@dataclass(frozen=True)
class Sampling:
    interval_epochs: float
    periodic: bool
    jitter_epochs: float
    delay_epochs: float = 0.0

    @property
    def is_on_demand(self) -> bool:
        return not self.periodic and self.interval_epochs < 1.05


@dataclass(frozen=True)
class UserStatus:
    id: str
    age: int
    never_served: bool
    condition: Condition = Condition.SERVED
    miss_count: int = 0
    sampling: Sampling | None = None
    outages: Outages = Outages()
    budget_use: float | None = None
    epoch_count: int = 0
    age_sum: int = 0
    late_epoch_count: int = 0
    grant_count: int = 0
    delivery_count: int = 0
    last_grant_epoch: int = 0
    peak_age: int = 0
    age_percentiles: AgePercentiles = AgePercentiles()
    target: AgeTarget | None = None
    target_state: TargetState | None = None
    """None without a target."""
    recent_epochs: EpochShares = EpochShares()

    @property
    def mean_age(self) -> float:
        return self.age_sum / max(self.epoch_count, 1)

    @property
    def late_share(self) -> float:
        return self.late_epoch_count / max(self.epoch_count, 1)


@dataclass(frozen=True)
class ChannelStatus:
    id: str
    attempt_count: int
    success_count: int
    estimated_success_rate: float
    price: float | None
    excused_count: int = 0
    empty_count: int = 0
    outages: Outages = Outages()


@dataclass(frozen=True)
class Status:
    epoch: int
    holding_cost: float
    transmission_cost: float
    users: Sequence[UserStatus]
    channels: Sequence[ChannelStatus]
    epoch_count: int
    late_report_count: int
    missing_report_count: int
    recent_cost: float
    policy: Policy
    unreported_decision_count: int = 0
    unreported_plan_share: float = 0.0
    link_outages: Outages = Outages()
    losses_have_memory: bool = False
    followed_share: float = 1.0
    epoch_seconds: float = 0.0
    measurement_gain: float | None = None


@dataclass(frozen=True)
class LowerBound:
    lower_bound: float
    recent_cost: float
    converged: bool
    samples_are_stale: bool = False
    losses_have_memory: bool = False
