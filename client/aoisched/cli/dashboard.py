"""`aoisched dashboard`."""

import asyncio
import importlib.util
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from importlib.resources import files

import click
from click.core import ParameterSource

from aoisched.cli.kernels import prepare_kernels
from aoisched.cli.options import Connection, connects, from_environment
from aoisched.cli.simulate import DEMO_SETTINGS
from aoisched.cli.terminal import stop_signal
from aoisched.client import AsyncClient
from aoisched.service.settings import Address, SetupError
from aoisched.sim import load_scenario
from aoisched.sim.access_point import SimulatedAccessPoint, Timing, run_all
from aoisched.sim.world import World

_DEMO_CELLS = {
    str(files("aoisched.dashboard") / "demo.toml"): 0.02,
    "factory": 0.05,
    "sensors": 0.05,
}
"""The scenarios, with the seconds in an epoch of each."""
_DEMO_DEADLINE_SECONDS = 30


@click.command()
@from_environment(
    "--listen",
    "DASHBOARD_LISTEN",
    default="127.0.0.1:9465",
    metavar="HOST:PORT",
    help="Where the page is served. Port 0 picks a free one.",
)
@from_environment(
    "--allow-public",
    "DASHBOARD_ALLOW_PUBLIC",
    is_flag=True,
    help="Serve the page, which has no login, beyond loopback or under any host name.",
)
@click.option("--demo", is_flag=True, help="Show a server and simulated cells of its own.")
@connects
def dashboard(connection: Connection, listen: str, allow_public: bool, demo: bool) -> None:
    """Serve a read-only web page of a server's access points, until SIGTERM or Ctrl-C."""
    server_source = click.get_current_context().get_parameter_source("server")
    if demo and server_source == ParameterSource.COMMANDLINE:
        raise click.UsageError("--demo starts a server of its own, so it takes no --server")
    address = Address.parse("--listen", listen)
    if not (allow_public or address.is_loopback()):
        raise SetupError(
            f"--listen {address} is beyond loopback, and the page has no login; pass --allow-public"
        )
    if not importlib.util.find_spec("nicegui"):
        raise SetupError(
            'the dashboard needs its extra; install it with pip install ".[dashboard]"'
        )
    try:
        listener = socket.create_server(address, family=address.family)
    except OSError as error:
        raise address.refusal("--listen", error.strerror) from None
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    with listener:
        if demo:
            prepare_kernels()
        address = address._replace(port=listener.getsockname()[1])
        asyncio.run(_serve(None if demo else connection, listener, address, allow_public))


async def _serve(
    connection: Connection | None, listener: socket.socket, address: Address, allow_public: bool
) -> None:
    from aoisched.dashboard.app import serving
    from aoisched.dashboard.source import Source

    stop = stop_signal()
    async with AsyncExitStack() as parts:
        connection = connection or await parts.enter_async_context(_demo(stop))
        source = await parts.enter_async_context(Source(**connection))
        host = None if allow_public else address.host
        await parts.enter_async_context(serving(source, listener, host))
        click.echo(f"dashboard on http://{address}/ for the scheduler on {connection['addresses']}")
        await stop.wait()


@asynccontextmanager
async def _demo(stop: asyncio.Event) -> AsyncIterator[Connection]:
    """A server that keeps nothing, and access points that run until `stop`."""
    from aoisched.service.server import serving

    cells = []
    for source, period in _DEMO_CELLS.items():
        scenario = load_scenario(source)
        world, timing = World(scenario, scenario.seed), Timing(period, _DEMO_DEADLINE_SECONDS)
        cells.append(SimulatedAccessPoint(scenario.id, world, timing))
    async with serving(DEMO_SETTINGS) as server:
        connection = Connection(
            addresses=server.address, token=None, tls=None, timeout=_DEMO_DEADLINE_SECONDS
        )
        async with AsyncClient(**connection) as client:
            for cell in cells:
                await cell.register(client)
            running = asyncio.create_task(run_all(cells, client, None, stop))
            running.add_done_callback(lambda _: stop.set())
            try:
                yield connection
            finally:
                stop.set()
                await running
