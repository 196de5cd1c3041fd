"""Where a call goes, with which credentials, and when it is tried again."""

import hashlib
import ipaddress
import os
import random
import re
import threading
import time
import weakref
from collections.abc import Iterable, Sequence
from numbers import Real
from types import ModuleType
from typing import Any
from urllib.parse import quote

from grpc_health.v1.health_pb2_grpc import HealthStub

from aoisched.client._errors import (
    InvalidArgumentError,
    NotFoundError,
    SchedulerError,
    UnavailableError,
    wrong,
)
from aoisched.client._messages import checked
from aoisched.client._tls import Tls, credentials, explained
from aoisched.v1.scheduler_pb2_grpc import SchedulerServiceStub

DEFAULT_ADDRESS = "127.0.0.1:50051"
ROUTING_KEY = "aoisched-access-point"

_FIRST_PAUSE = 0.01
_LONGEST_PAUSE = 0.25

Metadata = tuple[tuple[str, str], ...]


class Lines:
    """A channel to each address, from `grpc` or `grpc.aio`. Each is opened when first used."""

    def __init__(self, api: ModuleType, tls: Tls | None) -> None:
        self._api = api
        self._credentials = None if tls is None else credentials(checked("tls", tls, Tls))
        self._lock = threading.Lock()
        self._channels: list[Any] = []
        self._methods: dict[str, dict[str, Any]] = {}

    def method(self, address: str, name: str) -> Any:
        if address not in self._methods:
            with self._lock:
                if address not in self._methods:
                    self._open(address)
        return self._methods[address][name]

    def _open(self, address: str) -> None:
        if self._credentials is None:
            channel = self._api.insecure_channel(address, _options(address))
        else:
            channel = self._api.secure_channel(address, self._credentials, _options(address))
        self._channels.append(channel)
        self._methods[address] = vars(SchedulerServiceStub(channel)) | vars(HealthStub(channel))
        _open_lines.add(self)

    def take_channels(self) -> list[Any]:
        """For the caller to close."""
        with self._lock:
            channels, self._channels, self._methods = self._channels, [], {}
        _open_lines.discard(self)
        return channels


_open_lines: weakref.WeakSet[Lines] = weakref.WeakSet()
_forked_with_open_lines = threading.Event()


def _note_fork() -> None:
    if _open_lines:
        _forked_with_open_lines.set()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def is_in_broken_fork() -> bool:
    """gRPC's threads do not survive a fork, and a call would hang or blame the server."""
    return _forked_with_open_lines.is_set()


def seconds_of(timeout: float) -> float:
    if not (isinstance(timeout, Real) and 0 < timeout < 1e9):
        raise wrong("timeout", timeout, "a positive number of seconds")
    return float(timeout)


def _options(address: str) -> list[tuple[str, int]]:
    options = [
        ("grpc.max_receive_message_length", 32 << 20),
        # gRPC's own backoff grows to two minutes, long after a restarted server is back.
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 500),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.dns_min_time_between_resolutions_ms", 500),
        # The server allows a ping every 5 s. Which timeout counts depends on gRPC's release.
        ("grpc.keepalive_time_ms", 7_000),
        ("grpc.keepalive_timeout_ms", 4_000),
        ("grpc.http2.ping_timeout_ms", 4_000),
        ("grpc.keepalive_permit_without_calls", 1),
        # A connection that is being made to a silent peer is given up as soon.
        ("grpc.min_reconnect_backoff_ms", 4_000),
        ("grpc.http2.max_pings_without_data", 0),
    ]
    if _is_loopback(address):
        options.append(("grpc.enable_http_proxy", 0))
    return options


def _is_loopback(address: str) -> bool:
    if address.startswith("unix"):
        return address.startswith(("unix:", "unix-abstract:"))
    target = re.sub(r"^(dns|ipv4|ipv6):", "", address).rpartition("/")[2]
    host = (target.rpartition(":")[0] or target).strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Router:
    """Keeps each access point on one address, and moves it to the next when that one fails."""

    def __init__(
        self, addresses: str | Sequence[str], token: str | None, timeout: float, tls: Tls | None
    ) -> None:
        self._tls = tls
        listed = addresses.split(",") if isinstance(addresses, str) else addresses
        listed = list(listed) if isinstance(listed, Iterable) else [listed]
        if not all(isinstance(address, str) for address in listed):
            raise wrong("addresses", addresses, "HOST:PORT, or a list of such")
        self.addresses = list(dict.fromkeys(address.strip() for address in listed))
        if not self.addresses or not all(self.addresses):
            raise InvalidArgumentError("a server address is empty; it is written HOST:PORT")
        if token is not None and not (isinstance(token, str) and re.fullmatch("[ -~]+", token)):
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
        if is_in_broken_fork():
            raise SchedulerError(
                "this process was forked with a client connected, which gRPC does not survive; "
                "use multiprocessing's 'spawn', or fork before the first call"
            )
        seconds = seconds_of(self._timeout if timeout is None else timeout)
        if len(self.addresses) == 1:
            return Attempts(self.addresses, seconds, self._tls)
        if access_point_id not in self._orders:
            # Rendezvous hashing: all clients agree on a home, and the fleet spreads evenly.
            self._orders[access_point_id] = sorted(
                self.addresses,
                key=lambda address: hashlib.sha256(
                    f"{address} {access_point_id}".encode()
                ).digest(),
            )
        return Attempts(self._orders[access_point_id], seconds, self._tls)


class Attempts:
    """The tries of one call within its deadline. Every call of the API is safe to repeat."""

    def __init__(self, order: list[str], seconds: float, tls: Tls | None) -> None:
        self._tls = tls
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
                f"within {self._seconds:g} s: {explained(self._cause, self._tls)}",
                error.reason,
            ) from None
        return pause
