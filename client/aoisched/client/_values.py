"""The values that the library takes and returns. `scheduler.proto` explains each field."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


@dataclass(frozen=True)
class User:
    id: str
    holding_costs: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "holding_costs", tuple(self.holding_costs))


@dataclass(frozen=True)
class Channel:
    id: str
    transmission_cost: float = 0.0
    known_success_rate: float | None = None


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "users", tuple(self.users))
        object.__setattr__(self, "channels", tuple(self.channels))


class Assignment(NamedTuple):
    user_id: str
    channel_id: str
    index: float  # type: ignore[assignment]  # Hides tuple.index, to keep the API's name.


class Outcome(NamedTuple):
    user_id: str
    channel_id: str
    delivered: bool


@dataclass(frozen=True)
class Report:
    epoch: int
    outcomes: Sequence[Outcome]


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


@dataclass(frozen=True)
class UserStatus:
    id: str
    age: int
    never_served: bool
    condition: Condition = Condition.SERVED
    miss_count: int = 0


@dataclass(frozen=True)
class ChannelStatus:
    id: str
    attempt_count: int
    success_count: int
    estimated_success_rate: float
    price: float | None
    excused_count: int = 0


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


@dataclass(frozen=True)
class LowerBound:
    lower_bound: float
    recent_cost: float
    converged: bool
