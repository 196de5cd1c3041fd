"""Puts the parts together, starts them, and stops them in order."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial
from typing import Any, NamedTuple

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from aoisched import jit
from aoisched.service.bounds.runner import Bounds
from aoisched.service.calls.admission import Admission
from aoisched.service.calls.dispatch import SERVICE, Dispatcher
from aoisched.service.calls.servicer import Servicer
from aoisched.service.fleet.registry import Registry
from aoisched.service.listener import Listener, wait_for_new_tasks, warn_of_old_grpc
from aoisched.service.metrics.calls import CallMetrics
from aoisched.service.metrics.exporter import Exporter, Page
from aoisched.service.metrics.state import StateMetrics
from aoisched.service.open_files import OpenFiles
from aoisched.service.security.files import Followed
from aoisched.service.security.gate import Gate
from aoisched.service.security.tls import Certificates
from aoisched.service.settings import Address, Settings, SetupError
from aoisched.service.threads import Threads
from aoisched.storage import open_store
from aoisched.storage.base import Store

_log = logging.getLogger(__name__)

_LIVENESS = "liveness"
_READINESS = ("", SERVICE.full_name)
_Health = health_pb2.HealthCheckResponse
_WATCH_SECONDS = 0.1
_UPKEEP_SECONDS = 1.0
_MOST_PROBES = 32
_FIRST_HANG_UP_SECONDS = 2.0
_LONGEST_HANG_UP_SECONDS = 60.0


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
    # It blocks, so that nothing else has begun if a signal ends the process meanwhile.
    _prepare_kernels()
    warn_of_old_grpc(settings.max_pending_calls != Settings.max_pending_calls)
    files = OpenFiles(settings.max_access_points)
    async with AsyncExitStack() as parts:
        store = parts.enter_context(open_store(settings.store, sync=settings.sync))
        threads = parts.enter_context(closing(Threads()))
        limits = settings.max_access_points, settings.max_memory_mib << 20
        registry = Registry(store, threads, *limits)
        await registry.load_all()
        _log.info("store: %s, with %d access points", store.name, store.count())

        gate = Gate(settings.tokens.value if settings.tokens else None, settings.max_streams)
        admission = Admission(threads.has_room)
        calls = CallMetrics([method.name for method in SERVICE.methods], admission, threads)
        state = StateMetrics(registry, gate, settings.max_user_series)
        metrics_address = _export(parts, settings.metrics_listen, calls, state)

        checks: Any = health.aio.HealthServicer()
        for name in (_LIVENESS, *_READINESS):
            await checks.set(name, _Health.SERVING)
        parts.push_async_callback(wait_for_new_tasks, asyncio.all_tasks())
        add_health = partial(health_pb2_grpc.add_HealthServicer_to_server, checks)
        health_address = None
        if text := settings.health_listen:
            probes = Listener("--health-listen", text, add_health, _MOST_PROBES, _MOST_PROBES)
            health_address = str((await parts.enter_async_context(probes)).address)

        bounds = Bounds(settings.bound_seconds)
        servicer = Servicer(registry, bounds, threads)
        handlers = Dispatcher(servicer, gate, admission, calls, threads).handlers()

        def add_services(server: grpc.aio.Server) -> None:
            add_health(server)
            server.add_generic_rpc_handlers([handlers])
            services = [SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME]
            reflection.enable_server_reflection(services, server)

        listener = Listener(
            "--listen",
            settings.listen,
            add_services,
            files.most_connections,
            settings.max_pending_calls,
            certificates.credentials if certificates else None,
        )
        address = str((await parts.enter_async_context(listener)).address)
        parts.callback(bounds.close)
        parts.push_async_callback(checks.enter_graceful_shutdown)
        parts.callback(
            asyncio.create_task(_track_store(registry, checks, settings.idle_seconds)).cancel
        )
        if store.shared:
            parts.callback(asyncio.create_task(_hang_up_while_not_ready(store, listener)).cancel)
        followed = [each for each in (settings.tokens, certificates) if each]
        upkeep = _follow_files(files, followed, settings, gate, reload or asyncio.Event())
        parts.callback(asyncio.create_task(upkeep).cancel)

        _log.info("metrics on http://%s/metrics", metrics_address)
        _log.info("listening on %s", address)
        yield Addresses(address, metrics_address, health_address)
    _log.info("stopped")


def _prepare_kernels() -> None:
    def announce() -> None:
        _log.warning("compiling the kernels, which takes about a minute. %s", jit.destination())

    try:
        jit.prepare(announce)
    except jit.CompilerDisabledError as error:
        raise SetupError(str(error)) from None
    _log.info("kernels: %s", ", ".join(map(str, jit.cache.folders_in_use())) or "not cached")


async def _track_store(registry: Registry, checks: Any, idle_seconds: float) -> None:
    """Keeps readiness in step with the store, and lets a shared store's idle access points go."""
    was_ready = True
    while True:
        await asyncio.sleep(_WATCH_SECONDS)
        if registry.store.shared:
            registry.cache.evict_idle(idle_seconds)
        if (ready := registry.store.is_ready()) != was_ready:
            was_ready = ready
            for name in _READINESS:
                await checks.set(name, _Health.SERVING if ready else _Health.NOT_SERVING)


async def _hang_up_while_not_ready(store: Store, listener: Listener) -> None:
    """A load balancer gives a replica that is not ready no new connections, but keeps old ones.

    It may take a while to notice, and the store may be down for all. Hence the growing pauses.
    """
    since, pause = time.monotonic(), _FIRST_HANG_UP_SECONDS
    while True:
        await asyncio.sleep(_WATCH_SECONDS)
        if store.is_ready():
            since, pause = time.monotonic(), _FIRST_HANG_UP_SECONDS
        elif time.monotonic() > since + pause:
            _log.warning("not ready, so hanging up: clients may find another replica")
            await listener.hang_up()
            since, pause = time.monotonic(), min(2 * pause, _LONGEST_HANG_UP_SECONDS)


async def _follow_files(
    files: OpenFiles,
    followed: Sequence[Followed[Any]],
    settings: Settings,
    gate: Gate,
    reload: asyncio.Event,
) -> None:
    """Watches the number of open files, and reads tokens and certificates again if they change."""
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
        raise address.refusal("--metrics-listen", error.strerror) from None
    parts.callback(exporter.stop)
    return str(address._replace(port=exporter.server_address[1]))
