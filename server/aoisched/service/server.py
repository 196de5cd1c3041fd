"""Puts the parts together, starts them, and stops them in order."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any, NamedTuple

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from aoisched.service.bounds.runner import Bounds
from aoisched.service.calls import wire
from aoisched.service.calls.dispatch import SERVICE, Dispatcher
from aoisched.service.calls.servicer import Servicer
from aoisched.service.fleet.registry import Registry
from aoisched.service.metrics.calls import CallMetrics
from aoisched.service.metrics.exporter import Exporter, Page
from aoisched.service.metrics.state import StateMetrics
from aoisched.service.open_files import OpenFiles
from aoisched.service.security.files import Followed
from aoisched.service.security.gate import Gate
from aoisched.service.security.tls import Certificates
from aoisched.service.settings import Address, Settings, SetupError
from aoisched.service.turns import Threads
from aoisched.storage import open_store

_log = logging.getLogger(__name__)

_LIVENESS = "liveness"
_READINESS = ("", SERVICE.full_name)
_Health = health_pb2.HealthCheckResponse
# As many as PostgreSQL connections, and as many again for large requests.
_THREADS = 32
_GRACE_SECONDS = 1.0
_WATCH_SECONDS = 0.1
_UPKEEP_SECONDS = 1.0
_MOST_PROBES = 32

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
    # A whole fleet reconnects at once after a restart; gRPC's default drops calls past 1,000.
    ("grpc.server.max_pending_requests", 50_000),
    ("grpc.server.max_pending_requests_hard_limit", 50_000),
]


class Addresses(NamedTuple):
    """Where the server listens, with the ports that it got."""

    address: str
    metrics_address: str
    health_address: str | None


@asynccontextmanager
async def serving(
    settings: Settings, reload: asyncio.Event | None = None
) -> AsyncIterator[Addresses]:
    """Raises SetupError or StoreError if it cannot start. `reload` has its files read at once.

    At the end it fails the health checks first, and then lets the calls under way finish.
    """
    settings.check_ports()
    settings.check_exposure()
    certificates = None
    if settings.tls_cert and settings.tls_key:
        certificates = Certificates(settings.tls_cert, settings.tls_key, settings.tls_client_ca)
    files = OpenFiles(settings.max_access_points)
    async with AsyncExitStack() as parts:
        store = parts.enter_context(open_store(settings.store, sync=settings.sync))
        threads = Threads(parts.enter_context(ThreadPoolExecutor(_THREADS)))
        limits = settings.max_access_points, settings.max_memory_mib << 20
        registry = Registry(store, threads, *limits)
        await registry.load_all()
        _log.info("store: %s, with %d access points", store.name, store.count())

        gate = Gate(settings.tokens.value if settings.tokens else None, settings.max_streams)
        calls = CallMetrics([method.name for method in SERVICE.methods])
        state = StateMetrics(registry, gate, settings.max_user_series)
        metrics_address = _export(parts, settings.metrics_listen, calls, state)

        checks: Any = health.aio.HealthServicer()
        for name in (_LIVENESS, *_READINESS):
            await checks.set(name, _Health.SERVING)
        health_address = None
        if settings.health_listen:
            probes = _grpc_server(checks, _MOST_PROBES)
            health_address = await _start(parts, probes, "--health-listen", settings.health_listen)

        bounds = Bounds(settings.bound_seconds)
        dispatcher = Dispatcher(Servicer(registry, bounds, threads), gate, calls, threads)
        server = _grpc_server(checks, files.most_connections)
        server.add_generic_rpc_handlers([dispatcher.handlers()])
        services = [SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(services, server)
        credentials = certificates.credentials if certificates else None
        address = await _start(parts, server, "--listen", settings.listen, credentials)
        parts.callback(bounds.close)
        parts.push_async_callback(checks.enter_graceful_shutdown)
        if store.shared:
            watching = asyncio.create_task(_watch(registry, checks, settings.idle_seconds))
            parts.callback(watching.cancel)
        followed = [each for each in (settings.tokens, certificates) if each]
        upkeep = _keep_up(files, followed, settings, gate, reload or asyncio.Event())
        parts.callback(asyncio.create_task(upkeep).cancel)

        _log.info("metrics on http://%s/metrics", metrics_address)
        _log.info("listening on %s", address)
        yield Addresses(address, metrics_address, health_address)
    _log.info("stopped")


async def _watch(registry: Registry, checks: Any, idle_seconds: float) -> None:
    """Keeps readiness in step with a shared store, and lets its idle access points go."""
    was_ready = True
    while True:
        await asyncio.sleep(_WATCH_SECONDS)
        registry.cache.evict_idle(idle_seconds)
        if (ready := registry.store.is_ready()) != was_ready:
            was_ready = ready
            for name in _READINESS:
                await checks.set(name, _Health.SERVING if ready else _Health.NOT_SERVING)


async def _keep_up(
    files: OpenFiles,
    followed: Sequence[Followed[Any]],
    settings: Settings,
    gate: Gate,
    reload: asyncio.Event,
) -> None:
    while True:
        with suppress(TimeoutError):
            async with asyncio.timeout(_UPKEEP_SECONDS):
                await reload.wait()
        force = reload.is_set()
        reload.clear()
        files.check()
        for each in followed:
            await asyncio.to_thread(each.refresh, force=force)
            if settings.tokens:
                gate.accept(settings.tokens.value)


def _grpc_server(checks: Any, most_connections: int) -> grpc.aio.Server:
    limit = "grpc.max_allowed_incoming_connections", most_connections
    server = grpc.aio.server(options=[*_OPTIONS, limit])
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    return server


def _export(parts: AsyncExitStack, text: str, calls: CallMetrics, state: StateMetrics) -> str:
    collectors = CollectorRegistry()
    collectors.register(calls)
    ProcessCollector(registry=collectors)

    async def render() -> Page:
        try:
            return [*await state.render(), await asyncio.to_thread(generate_latest, collectors)]
        except Exception:
            _log.exception("a scrape failed")
            raise

    address = Address.parse("--metrics-listen", text)
    try:
        exporter = Exporter(address, render)
    except OSError as error:
        raise _cannot_listen("--metrics-listen", address, error.strerror) from None
    parts.callback(exporter.stop)
    return str(address._replace(port=exporter.server_address[1]))


async def _start(
    parts: AsyncExitStack,
    server: grpc.aio.Server,
    option: str,
    text: str,
    credentials: grpc.ServerCredentials | None = None,
) -> str:
    address = Address.parse(option, text)
    try:
        # gRPC does not say why it cannot bind, so a plain socket is asked first.
        socket.create_server(address, family=address.family).close()
        if credentials:
            port = server.add_secure_port(str(address), credentials)
        else:
            port = server.add_insecure_port(str(address))
    except OSError as error:
        raise _cannot_listen(option, address, str(error.strerror).partition(" (")[0]) from None
    except RuntimeError:
        raise _cannot_listen(option, address, "gRPC cannot bind it") from None
    await server.start()
    parts.push_async_callback(_stop, server, asyncio.all_tasks())
    return str(address._replace(port=port))


async def _stop(server: grpc.aio.Server, earlier_tasks: set[asyncio.Task[Any]]) -> None:
    await server.stop(_GRACE_SECONDS)
    # gRPC returns before the streams that it cut have unwound, and logs each that is left over.
    if unwinding := asyncio.all_tasks() - earlier_tasks:
        await asyncio.wait(unwinding, timeout=5 * _GRACE_SECONDS)


def _cannot_listen(option: str, address: Address, cause: str | None) -> SetupError:
    return SetupError(f"cannot listen on {address} ({option}): {cause}")
