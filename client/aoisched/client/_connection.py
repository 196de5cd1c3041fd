"""The connections of a client, and what they do not survive."""

import ipaddress
import os
import random
import re
import threading
import time
import weakref
from dataclasses import dataclass
from numbers import Real
from types import ModuleType
from typing import Any

from grpc_health.v1.health_pb2_grpc import HealthStub

from aoisched.client._errors import SchedulerError, wrong
from aoisched.client._messages import checked
from aoisched.client._tls import Tls, credentials
from aoisched.v1.scheduler_pb2_grpc import SchedulerServiceStub

DEFAULT_ADDRESS = "127.0.0.1:50051"

_REDIAL_SECONDS = 0.5, 1.0


@dataclass
class Line:
    channel: Any
    methods: dict[str, Any]
    kept_until: float
    is_retired: bool = False
    calls: int = 0
    """Those under way. Only the asyncio client counts them."""


class Lines:
    """A channel to each address, from `grpc` or `grpc.aio`. Each is opened when first used."""

    def __init__(self, api: ModuleType, tls: Tls | None) -> None:
        self._api = api
        self._credentials = None if tls is None else credentials(checked("tls", tls, Tls))
        self._lock = threading.Lock()
        self._lines: dict[str, Line] = {}

    def to(self, address: str) -> Line:
        if (line := self._lines.get(address)) is None:
            with self._lock:
                line = self._lines[address] = self._lines.get(address) or self._open(address)
        return line

    def _open(self, address: str) -> Line:
        if self._credentials is None:
            channel = self._api.insecure_channel(address, _options(address))
        else:
            channel = self._api.secure_channel(address, self._credentials, _options(address))
        _open_lines.add(self)
        methods = vars(SchedulerServiceStub(channel)) | vars(HealthStub(channel))
        return Line(channel, methods, time.monotonic() + random.uniform(*_REDIAL_SECONDS))

    def retire_after(self, error: SchedulerError, address: str) -> Line | None:
        """For the caller to close, if it leads to a replica that has lost its database.

        A balancer chooses a replica once a connection, so only a new one can reach another.
        """
        if error.reason == "STORE_UNAVAILABLE":
            with self._lock:
                if (line := self._lines.get(address)) and time.monotonic() >= line.kept_until:
                    line.is_retired = True
                    return self._lines.pop(address)
        return None

    def take_channels(self) -> list[Any]:
        """For the caller to close."""
        with self._lock:
            lines, self._lines = self._lines, {}
        _open_lines.discard(self)
        return [line.channel for line in lines.values()]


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
