"""The library's exceptions. No `grpc.RpcError` reaches the caller."""

import operator
import reprlib
from typing import Any

import grpc
from google.rpc import error_details_pb2, status_pb2


class SchedulerError(Exception):
    """A call failed. `reason` is the server's word for why, or empty if it gave none."""

    _stay_away: float | None = None
    """Set if the server seems to have too much to do: to the seconds that it asked for, or 0."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class InvalidArgumentError(SchedulerError):
    """A value is wrong or past a limit."""


class NotFoundError(SchedulerError):
    """The server has no such access point."""


class AlreadyExistsError(SchedulerError):
    """The id has another configuration, or the epoch has another report."""


class EpochClosedError(SchedulerError):
    """The epoch lies too far back. Go on from `current_epoch`."""

    def __init__(self, message: str, reason: str = "", current_epoch: int = 0) -> None:
        super().__init__(message, reason)
        self.current_epoch = current_epoch


class AccessDeniedError(SchedulerError):
    """The token is missing, unknown, or not for this access point."""


class ResourceExhaustedError(SchedulerError):
    """The server has no room for this: access points, memory, streams or disk."""


class UnavailableError(SchedulerError):
    """No answer came in time. The call may have been applied, and is safe to repeat."""


def wrong(field: str, value: object, wanted: str) -> InvalidArgumentError:
    return InvalidArgumentError(f"{field} is {reprlib.repr(value)}; it must be {wanted}")


def whole_number(field: str, value: int, least: int, most: int) -> int:
    try:
        if least <= (number := operator.index(value)) <= most:
            return number
    except TypeError:
        pass
    raise wrong(field, value, f"an integer from {least:,} to {most:,}")


def is_strain(error: SchedulerError) -> bool:
    return error._stay_away is not None


def deadline_exceeded() -> UnavailableError:
    error = UnavailableError("deadline exceeded")
    error._stay_away = 0.0
    return error


_LONGEST_STAY_AWAY_MS = 10_000
# A server that is far past its capacity cannot even refuse, and gRPC cancels for it.
_SIGNS_OF_STRAIN = (
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
)
_ERRORS: dict[grpc.StatusCode, type[SchedulerError]] = {
    grpc.StatusCode.INVALID_ARGUMENT: InvalidArgumentError,
    grpc.StatusCode.NOT_FOUND: NotFoundError,
    grpc.StatusCode.ALREADY_EXISTS: AlreadyExistsError,
    grpc.StatusCode.UNAUTHENTICATED: AccessDeniedError,
    grpc.StatusCode.PERMISSION_DENIED: AccessDeniedError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: ResourceExhaustedError,
    grpc.StatusCode.UNAVAILABLE: UnavailableError,
    grpc.StatusCode.DEADLINE_EXCEEDED: UnavailableError,
    grpc.StatusCode.CANCELLED: UnavailableError,
}


def translated(error: grpc.RpcError) -> SchedulerError:
    info, milliseconds = error_details_pb2.ErrorInfo(), 0
    trailers: Any = error.trailing_metadata() or ()
    for key, value in trailers:
        if key == "grpc-status-details-bin":
            for detail in status_pb2.Status.FromString(value).details:
                detail.Unpack(info)
        elif key == "aoisched-retry-after-ms" and value.isdecimal():
            milliseconds = min(int(value[:9]), _LONGEST_STAY_AWAY_MS)
    code, message = error.code(), error.details() or error.code().name
    if code == grpc.StatusCode.ABORTED and "current_epoch" in info.metadata:
        return EpochClosedError(message, info.reason, int(info.metadata["current_epoch"]))
    if code in (grpc.StatusCode.UNKNOWN, grpc.StatusCode.INTERNAL) and not info.reason:
        return UnavailableError(message)  # How gRPC words some broken connections.
    result = _ERRORS.get(code, SchedulerError)(message, info.reason)
    if code in _SIGNS_OF_STRAIN or info.reason in ("OVERLOADED", "BUSY"):
        result._stay_away = milliseconds / 1_000
    return result
