"""Where a call goes, with which credentials, and when it is tried again."""

import hashlib
import ipaddress
import random
import time
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any
from urllib.parse import quote

import grpc
from grpc_health.v1.health_pb2_grpc import HealthStub

from aoisched.client._errors import (
    InvalidArgumentError,
    NotFoundError,
    SchedulerError,
    UnavailableError,
)
from aoisched.v1.scheduler_pb2_grpc import SchedulerServiceStub

DEFAULT_ADDRESS = "127.0.0.1:50051"
ROUTING_KEY = "aoisched-access-point"

_FIRST_PAUSE = 0.01
_LONGEST_PAUSE = 0.25

Metadata = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Tls:
    """PEM files. Without `ca` the system's roots are trusted. Mutual TLS takes the other two."""

    ca: str | PathLike[str] | None = None
    cert: str | PathLike[str] | None = None
    key: str | PathLike[str] | None = None


def open_channels(api: ModuleType, addresses: Sequence[str], tls: Tls | None) -> dict[str, Any]:
    """A channel for each address, from `grpc` or `grpc.aio`. They connect when first used."""
    if tls is None:
        return {at: api.insecure_channel(at, _options(at)) for at in addresses}
    credentials = _credentials(tls)
    return {at: api.secure_channel(at, credentials, _options(at)) for at in addresses}


def methods(channel: Any) -> dict[str, Any]:
    """The channel's calls, by name."""
    return {**vars(SchedulerServiceStub(channel)), **vars(HealthStub(channel))}


def _credentials(tls: Tls) -> grpc.ChannelCredentials:
    if (tls.cert is None) != (tls.key is None):
        raise InvalidArgumentError("a client certificate and its key must be given together")
    return grpc.ssl_channel_credentials(_pem(tls.ca), _pem(tls.key), _pem(tls.cert))


def _pem(path: str | PathLike[str] | None) -> bytes | None:
    if path is None:
        return None
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InvalidArgumentError(f"cannot read {path}: {error.strerror}") from None
    if b"-----BEGIN " not in content:
        raise InvalidArgumentError(f"{path} is not a PEM file")
    return content


def _options(address: str) -> list[tuple[str, int]]:
    options = [
        ("grpc.max_receive_message_length", 32 << 20),
        # gRPC's own backoff grows to two minutes, long after a restarted server is back.
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 500),
        ("grpc.use_local_subchannel_pool", 1),
        # The server allows a ping every 5 s.
        ("grpc.keepalive_time_ms", 10_000),
        ("grpc.keepalive_timeout_ms", 5_000),
        ("grpc.http2.max_pings_without_data", 0),
    ]
    if _is_loopback(address):
        options.append(("grpc.enable_http_proxy", 0))
    return options


def _is_loopback(address: str) -> bool:
    host = address.rpartition("/")[2].rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Router:
    """Keeps each access point on one address, and moves it to the next when that one fails."""

    def __init__(self, addresses: str | Sequence[str], token: str | None, timeout: float) -> None:
        listed = addresses.split(",") if isinstance(addresses, str) else addresses
        self.addresses = list(dict.fromkeys(address.strip() for address in listed))
        if not self.addresses or not all(self.addresses):
            raise InvalidArgumentError("a server address is empty; it is written HOST:PORT")
        if token is not None and not (token and token.isascii() and token.isprintable()):
            raise InvalidArgumentError("the token must be one line of printable ASCII")
        self._credentials: Metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self._timeout = timeout
        self._orders: dict[str, list[str]] = {}
        self.closed = False

    def metadata(self, access_point_id: str) -> Metadata:
        if not access_point_id:
            return self._credentials
        # Cut short, so that an id past the limit is refused by name and not as a large header.
        return (*self._credentials, (ROUTING_KEY, quote(access_point_id[:128], safe=":")))

    def attempts(self, access_point_id: str, timeout: float | None) -> "Attempts":
        if self.closed:
            raise SchedulerError("the client is closed")
        seconds = self._timeout if timeout is None else timeout
        if not 0 < seconds < 1e9:
            raise InvalidArgumentError(f"timeout is {seconds}; it must be a positive number")
        if len(self.addresses) == 1:
            return Attempts(self.addresses, seconds)
        if access_point_id not in self._orders:
            # Rendezvous hashing: all clients agree on a home, and the fleet spreads evenly.
            self._orders[access_point_id] = sorted(
                self.addresses,
                key=lambda address: hashlib.sha256(
                    f"{address} {access_point_id}".encode()
                ).digest(),
            )
        return Attempts(self._orders[access_point_id], seconds)


class Attempts:
    """The tries of one call within its deadline. Every call of the API is safe to repeat."""

    def __init__(self, order: list[str], seconds: float) -> None:
        self._order = order
        self._seconds = seconds
        self._deadline = time.monotonic() + seconds
        self._failures = 0
        self._address = order[0]
        self._cause = ""

    def next(self) -> tuple[str, float]:
        """Where to try, and for how long: a silent server leaves time for the others."""
        self._address = self._order[0]
        left = max(self._deadline - time.monotonic(), 0.001)
        return self._address, min(left, self._seconds / len(self._order))

    def was_done_by_earlier_try(self, method: str, error: SchedulerError) -> bool:
        """A deletion whose answer was lost finds nothing the second time."""
        deleted = method == "DeleteAccessPoint" and isinstance(error, NotFoundError)
        return deleted and self._failures > 0

    def pause_after(self, error: SchedulerError) -> float:
        """The seconds to wait before the next try. Raises if there is to be none."""
        if not isinstance(error, UnavailableError):
            raise error from None
        if not self._cause or "deadline" not in str(error).lower():
            self._cause = str(error)
        self._failures += 1
        if self._order[0] == self._address:
            self._order[:] = [*self._order[1:], self._address]
        rounds, within_round = divmod(self._failures, len(self._order))
        pause = 0.0 if within_round else min(_FIRST_PAUSE * 2.0 ** min(rounds, 9), _LONGEST_PAUSE)
        pause *= random.uniform(0.5, 1)
        if time.monotonic() + pause >= self._deadline:
            raise UnavailableError(
                f"no answer from {', '.join(sorted(self._order))} "
                f"within {self._seconds:g} s: {self._cause}",
                error.reason,
            ) from None
        return pause
