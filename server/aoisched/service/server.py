"""Puts the parts together, starts them, and stops them in order."""

import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, Self

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2_grpc
from prometheus_client import CollectorRegistry

from aoisched.service import dispatch, metrics, wire
from aoisched.service.access import Gate, server_credentials
from aoisched.service.bounds import Bounds
from aoisched.service.exporter import Exporter
from aoisched.service.registry import Registry
from aoisched.service.servicer import Servicer
from aoisched.service.settings import Address, Settings, SetupError
from aoisched.storage import open_store

_log = logging.getLogger(__name__)

LIVENESS = "liveness"
_READINESS = ("", dispatch.SERVICE.full_name)
_UNARY_WORKERS = 512
_REFLECTION_STREAMS = 16
_GRACE_SECONDS = 1.0
_WATCH_SECONDS = 0.1

_OPTIONS = [
    ("grpc.so_reuseport", 0),  # Or a second server would silently share the port.
    ("grpc.max_receive_message_length", wire.MAX_REQUEST_BYTES),
    # Ends the streams of access points that vanished, and lets clients ping in their turn.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.http2.max_pings_without_data", 0),
]


class Server:
    """Serves from when it is built until `stop`. Raises SetupError or StoreError if it cannot."""

    def __init__(self, settings: Settings) -> None:
        settings.check_exposure()
        credentials = server_credentials(settings)
        self._settings = settings
        self._health = health.HealthServicer()
        self._stopping = threading.Event()
        with ExitStack() as parts:
            store = parts.enter_context(open_store(settings.store, sync=settings.sync))
            self._registry = Registry(
                store, settings.max_access_points, settings.max_memory_mib << 20
            )
            self._registry.load_all()
            _log.info("store: %s, with %d access points", store.name, store.count())

            gate = Gate(settings.tokens, settings.max_streams)
            collectors = metrics.new_collectors()
            calls = metrics.CallMetrics(collectors)
            collectors.register(
                metrics.StateCollector(self._registry, gate, settings.max_user_series)
            )
            self.metrics_address = _serve_metrics(parts, settings.metrics_listen, collectors)

            for name in (LIVENESS, *_READINESS):
                self._health.set(name, health_pb2.HealthCheckResponse.SERVING)
            self.health_address = None
            if settings.health_listen:
                probes = self._grpc_server(parts, 8)
                self.health_address = _start(
                    probes, "--health-listen", settings.health_listen, None
                )

            bounds = Bounds(settings.bound_seconds)
            server = self._grpc_server(parts, settings.max_streams + _UNARY_WORKERS)
            handlers = dispatch.handlers(Servicer(self._registry, bounds), gate, calls)
            name = dispatch.SERVICE.full_name
            server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(name, handlers)])
            names = [name, health.SERVICE_NAME, reflection.SERVICE_NAME]
            reflection_pb2_grpc.add_ServerReflectionServicer_to_server(_Reflection(names), server)
            self.address = _start(server, "--listen", settings.listen, credentials)
            parts.callback(bounds.close)
            self._parts = parts.pop_all()
        threading.Thread(target=self._watch, name="watch", daemon=True).start()
        _log.info("metrics on http://%s/metrics", self.metrics_address)
        _log.info("listening on %s", self.address)

    def _grpc_server(self, parts: ExitStack, workers: int) -> grpc.Server:
        # Threads start only when needed. The store closes after the last of them has ended.
        pool = parts.enter_context(ThreadPoolExecutor(workers, thread_name_prefix="rpc"))
        server = grpc.server(pool, options=_OPTIONS, maximum_concurrent_rpcs=workers)
        parts.callback(lambda: server.stop(_GRACE_SECONDS).wait())
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        return server

    def _watch(self) -> None:
        """Keeps readiness in step with a shared store, and lets its idle access points go."""
        store, was_ready = self._registry.store, True
        while store.shared and not self._stopping.wait(_WATCH_SECONDS):
            self._registry.cache.evict_idle(self._settings.idle_seconds)
            if (ready := store.is_ready()) != was_ready:
                was_ready = ready
                statuses = health_pb2.HealthCheckResponse
                for name in _READINESS:
                    self._health.set(name, statuses.SERVING if ready else statuses.NOT_SERVING)

    def stop(self) -> None:
        """Fails the health checks first, then lets the calls under way finish."""
        self._stopping.set()
        self._health.enter_graceful_shutdown()
        self._parts.close()
        _log.info("stopped")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()


class _Reflection(reflection.ReflectionServicer):
    """Reflection needs no token and its streams hold threads, so only a few may be open."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(names)
        self._places = threading.BoundedSemaphore(_REFLECTION_STREAMS)

    def ServerReflectionInfo(self, request_iterator: Any, context: Any) -> Iterator[Any]:
        if not self._places.acquire(blocking=False):
            message = f"the limit of {_REFLECTION_STREAMS} reflection streams is reached"
            context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, message)
        try:
            yield from super().ServerReflectionInfo(request_iterator, context)
        finally:
            self._places.release()


def _serve_metrics(parts: ExitStack, text: str, collectors: CollectorRegistry) -> str:
    address = Address.parse("--metrics-listen", text)
    try:
        server = Exporter(address, collectors)
    except OSError as error:
        raise _cannot_listen("--metrics-listen", address, error.strerror) from None
    parts.callback(server.stop)
    return str(address._replace(port=server.server_port))


def _start(
    server: grpc.Server, option: str, text: str, credentials: grpc.ServerCredentials | None
) -> str:
    address = Address.parse(option, text)
    try:
        # gRPC does not say why it cannot bind, so a plain socket is asked first.
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        socket.create_server(address, family=family).close()
        if credentials:
            port = server.add_secure_port(str(address), credentials)
        else:
            port = server.add_insecure_port(str(address))
    except OSError as error:
        raise _cannot_listen(option, address, str(error.strerror).partition(" (")[0]) from None
    except RuntimeError:
        raise _cannot_listen(option, address, "gRPC cannot bind it") from None
    server.start()
    return str(address._replace(port=port))


def _cannot_listen(option: str, address: Address, cause: str | None) -> SetupError:
    return SetupError(f"cannot listen on {address} ({option}): {cause}")
