"""The one place where errors become gRPC statuses."""

import logging
import time
from functools import lru_cache
from typing import NamedTuple

import grpc
from google.protobuf import any_pb2
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from aoisched.core import errors as core
from aoisched.storage import base as storage

_log = logging.getLogger(__name__)

_DOMAIN = "aoisched"
_RETRY_KEY = "aoisched-retry-after-ms"
_LONGEST_MESSAGE = 1_000
_QUIET_SECONDS = 1.0


class NotFoundError(core.RefusedError):
    def __init__(self, id: str) -> None:
        super().__init__(f"there is no access point {core.quoted(id)}")


class ExistsError(core.RefusedError):
    """The id is taken by another configuration."""


class CapacityError(core.RefusedError):
    """One of the server's adjustable limits has been reached."""


class BusyError(core.RefusedError):
    """The call had to wait for too long, and can be tried again."""


class OverloadedError(core.RefusedError):
    """The call was shed before it began."""

    def __init__(self, backlog_seconds: float) -> None:
        super().__init__("the server is overloaded, and could not have answered in time")
        self.retry_after_ms = min(max(round(backlog_seconds * 20) * 50, 50), 5_000)


class UnauthenticatedError(core.RefusedError):
    """The token is missing or unknown."""


class ForbiddenError(core.RefusedError):
    """The token is for other access points."""


_Code = grpc.StatusCode
# The first match counts.
_STATUSES: list[tuple[type[Exception], grpc.StatusCode, str]] = [
    (OverloadedError, _Code.UNAVAILABLE, "OVERLOADED"),
    (core.LimitError, _Code.INVALID_ARGUMENT, "LIMIT_EXCEEDED"),
    (core.InvalidError, _Code.INVALID_ARGUMENT, "INVALID_VALUE"),
    (core.ConflictingReportError, _Code.ALREADY_EXISTS, "CONFLICTING_REPORT"),
    (core.EpochClosedError, _Code.ABORTED, "EPOCH_CLOSED"),
    (NotFoundError, _Code.NOT_FOUND, "ACCESS_POINT_NOT_FOUND"),
    (ExistsError, _Code.ALREADY_EXISTS, "ACCESS_POINT_EXISTS"),
    (CapacityError, _Code.RESOURCE_EXHAUSTED, "CAPACITY_EXCEEDED"),
    (MemoryError, _Code.RESOURCE_EXHAUSTED, "OUT_OF_MEMORY"),
    (BusyError, _Code.UNAVAILABLE, "BUSY"),
    (UnauthenticatedError, _Code.UNAUTHENTICATED, "UNAUTHENTICATED"),
    (ForbiddenError, _Code.PERMISSION_DENIED, "FORBIDDEN"),
    (storage.StoreFullError, _Code.RESOURCE_EXHAUSTED, "STORE_FULL"),
    (storage.StoreDamagedError, _Code.DATA_LOSS, "STORE_DAMAGED"),
    (storage.StoreError, _Code.UNAVAILABLE, "STORE_UNAVAILABLE"),
    (Exception, _Code.INTERNAL, "INTERNAL"),
]

_last_logged: dict[str, float] = {}


class Refusal(NamedTuple):
    code: grpc.StatusCode
    message: str
    trailers: tuple[tuple[str, str | bytes], ...]


def refusal_for(method: str, error: Exception) -> Refusal:
    """The status that answers the error, which is also logged."""
    code, reason = next(row[1:] for row in _STATUSES if isinstance(error, row[0]))
    is_bug = code == _Code.INTERNAL
    message = "an internal error; the server's log has it" if is_bug else str(error) or reason
    # A client in a tight loop must not flood the log.
    now = time.monotonic()
    if _log.isEnabledFor(logging.DEBUG) or now - _last_logged.get(reason, -1e9) > _QUIET_SECONDS:
        _last_logged[reason] = now
        level = logging.INFO if isinstance(error, core.RefusedError) else logging.ERROR
        _log.log(level, "%s: %s: %s", method, code.name, message, exc_info=is_bug and error)

    # A status travels in headers, which clients drop when they grow past 8 KiB.
    message = message.encode(errors="replace")[:_LONGEST_MESSAGE].decode(errors="ignore")
    epoch = error.current_epoch if isinstance(error, core.EpochClosedError) else None
    trailers = _details(code, reason, message, epoch)
    if isinstance(error, OverloadedError):
        trailers += ((_RETRY_KEY, str(error.retry_after_ms)),)
    return Refusal(code, message, trailers)


@lru_cache(maxsize=16)  # Refusals come in floods, and must be cheap just then.
def _details(
    code: grpc.StatusCode, reason: str, message: str, current_epoch: int | None
) -> tuple[tuple[str, str | bytes], ...]:
    info = error_details_pb2.ErrorInfo(domain=_DOMAIN, reason=reason)
    if current_epoch is not None:
        info.metadata["current_epoch"] = str(current_epoch)
    detail = any_pb2.Any()
    detail.Pack(info)
    status = status_pb2.Status(code=code.value[0], message=message, details=[detail])
    return tuple(rpc_status.to_status(status).trailing_metadata)
