"""The library that an access point or a simulator imports.

with Client("127.0.0.1:50051") as client:
    client.create_access_point(AccessPoint("hall", users, channels))
    decision = client.schedule("hall", epoch=1)
"""

from aoisched.client._aio import AsyncClient
from aoisched.client._blocking import Client
from aoisched.client._connection import DEFAULT_ADDRESS
from aoisched.client._driver.absences import Absence
from aoisched.client._driver.aio import AsyncDriver
from aoisched.client._driver.blocking import Driver
from aoisched.client._driver.fallback import RoundRobin
from aoisched.client._errors import (
    AccessDeniedError,
    AlreadyExistsError,
    EpochClosedError,
    InvalidArgumentError,
    NotFoundError,
    ResourceExhaustedError,
    SchedulerError,
    UnavailableError,
)
from aoisched.client._layouts import ResourceUnit, resource_units
from aoisched.client._monitoring import Activity, AgeBucket, PastEpoch, Summary
from aoisched.client._poller.poller import Poller
from aoisched.client._tls import Tls
from aoisched.client._values import (
    AccessPoint,
    AgePercentiles,
    AgeTarget,
    Assignment,
    Channel,
    ChannelStatus,
    Condition,
    Decision,
    EpochCost,
    EpochShares,
    LowerBound,
    Measurement,
    Outages,
    Outcome,
    Policy,
    Report,
    Restriction,
    Sampling,
    Status,
    TargetState,
    User,
    UserStatus,
)

__all__ = [
    "DEFAULT_ADDRESS",
    "Absence",
    "AccessDeniedError",
    "AccessPoint",
    "Activity",
    "AgeBucket",
    "AgePercentiles",
    "AgeTarget",
    "AlreadyExistsError",
    "Assignment",
    "AsyncClient",
    "AsyncDriver",
    "Channel",
    "ChannelStatus",
    "Client",
    "Condition",
    "Decision",
    "Driver",
    "EpochClosedError",
    "EpochCost",
    "EpochShares",
    "InvalidArgumentError",
    "LowerBound",
    "Measurement",
    "NotFoundError",
    "Outages",
    "Outcome",
    "PastEpoch",
    "Policy",
    "Poller",
    "Report",
    "ResourceExhaustedError",
    "ResourceUnit",
    "Restriction",
    "RoundRobin",
    "Sampling",
    "SchedulerError",
    "Status",
    "Summary",
    "TargetState",
    "Tls",
    "UnavailableError",
    "User",
    "UserStatus",
    "resource_units",
]
