"""A gRPC server on one address, which can also hang up on its clients and go on listening."""

import asyncio
import logging
import socket
from collections.abc import Callable
from typing import Any

import grpc

from aoisched.service.calls import wire
from aoisched.service.settings import Address, SetupError

_log = logging.getLogger(__name__)

_GRACE_SECONDS = 1.0
_MOST_PENDING_SECONDS = 1
_REBIND_SECONDS = 0.005
# Earlier releases accept the options that bound gRPC's own queue by number, and ignore them.
_BOUNDS_ITS_QUEUE_FROM = 1, 82

_OPTIONS = [
    ("grpc.so_reuseport", 0),  # Or a second server would silently share the port.
    ("grpc.max_receive_message_length", wire.MAX_REQUEST_BYTES),
    # Ends the streams of access points that vanished, and lets clients ping in their turn.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.enable_channelz", 0),
]


class Listener:
    def __init__(
        self,
        option: str,
        text: str,
        add_services: Callable[[grpc.aio.Server], None],
        most_connections: int,
        most_pending: int,
        credentials: Callable[[], grpc.ServerCredentials] | None = None,
    ) -> None:
        """`option` is the flag that gave the address `text`, for error messages."""
        self.address = Address.parse(option, text)
        self._option, self._add_services, self._credentials = option, add_services, credentials
        self._options = [
            *_OPTIONS,
            ("grpc.max_allowed_incoming_connections", most_connections),
            # Past these gRPC cancels a call by itself, at a tenth of the cost of any refusal of
            # ours. Without them, enough calls would leave no time for anything but refusals. The
            # time bounds a lasting overload, so that the number can be large enough for a burst.
            ("grpc.server_max_unrequested_time_in_server", _MOST_PENDING_SECONDS),
            ("grpc.server.max_pending_requests", most_pending),
            ("grpc.server.max_pending_requests_hard_limit", most_pending),
        ]
        self._stopping: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> "Listener":
        await self._start()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await asyncio.gather(self._server.stop(_GRACE_SECONDS), *self._stopping)

    async def hang_up(self) -> None:
        """Has every client connect anew. gRPC can tell them so only by stopping its server."""
        stopping = asyncio.create_task(self._server.stop(_GRACE_SECONDS))
        self._stopping.add(stopping)
        stopping.add_done_callback(self._stopping.discard)
        pause = _REBIND_SECONDS
        while True:
            await asyncio.sleep(pause)
            try:
                return await self._start()
            except SetupError as error:
                if (pause := min(2 * pause, 5 * _GRACE_SECONDS)) > _GRACE_SECONDS:
                    _log.error("%s", error)

    async def _start(self) -> None:
        address = self.address
        try:
            # gRPC does not say why it cannot bind, so a plain socket is asked first.
            socket.create_server(address, family=address.family).close()
            server: Any = grpc.aio.server(options=self._options)
            if self._credentials:
                port = server.add_secure_port(str(address), self._credentials())
            else:
                port = server.add_insecure_port(str(address))
        except OSError as error:
            raise address.refusal(self._option, str(error.strerror).partition(" (")[0]) from None
        except RuntimeError:
            raise address.refusal(self._option, "gRPC cannot bind it") from None
        self._add_services(server)
        self._server: grpc.aio.Server = server
        self.address = address._replace(port=port)
        await server.start()


def warn_of_old_grpc(is_bound_chosen: bool) -> None:
    if tuple(map(int, grpc.__version__.split(".")[:2])) < _BOUNDS_ITS_QUEUE_FROM:
        _log.log(
            logging.WARNING if is_bound_chosen else logging.INFO,
            "--max-pending-calls has no effect with grpcio %s; it needs %d.%d or later",
            grpc.__version__,
            *_BOUNDS_ITS_QUEUE_FROM,
        )


async def wait_for_new_tasks(earlier_tasks: set[asyncio.Task[Any]]) -> None:
    """gRPC stops before the tasks of its cancelled streams have ended, and logs each of them."""
    if unwinding := asyncio.all_tasks() - earlier_tasks:
        await asyncio.wait(unwinding, timeout=5 * _GRACE_SECONDS)
