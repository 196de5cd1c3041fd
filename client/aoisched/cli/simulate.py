"""`aoisched simulate` and `aoisched demo`."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

import click
from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from aoisched.cli import views
from aoisched.cli.kernels import prepare_kernels
from aoisched.cli.options import Connection, Seconds, connects, takes_scenario
from aoisched.cli.tables import FittedTable
from aoisched.cli.terminal import console, progress, stop_signal
from aoisched.client import AsyncClient, Policy, SchedulerError, Status
from aoisched.diagnosis import wording
from aoisched.diagnosis.round_robin import Comparison, measure, performance
from aoisched.diagnosis.wording import number
from aoisched.service.settings import Settings
from aoisched.sim import Scenario
from aoisched.sim.access_point import SimulatedAccessPoint, Timing, run_all
from aoisched.sim.files import plain
from aoisched.sim.policies import parse_policy
from aoisched.sim.world import World

DEMO_SETTINGS = Settings(
    listen="127.0.0.1:0", metrics_listen="127.0.0.1:0", store="memory", max_access_points=100
)
_WATCH_SECONDS = 0.1
_LIVE_DEMO_SECONDS = 10
_MOST_USERS = 40

_policy_option = click.option(
    "--policy", help="NAME[+ESTIMATOR][:UCB_SIGMA][@HALF_LIFE], in place of the scenario's."
)


@click.command()
@takes_scenario()
@_policy_option
@click.option("--id", help="The access point's id, in place of the scenario's.")
@click.option("--count", type=click.IntRange(1, 10_000), default=1, help="Access points to run.")
@click.option("--period", type=Seconds(zero=True), default=0.0, help="Of an epoch; 0 is flat out.")
@click.option(
    "--deadline",
    type=Seconds(),
    help=f"For a decision, before the fallback.  [default: the period, or {Timing.deadline:g}]",
)
@click.option("--forever", is_flag=True, help="Run until stopped.")
@click.option("--reset", is_flag=True, help="Delete the access point first, if the server has it.")
@connects
def simulate(
    scenario: Scenario,
    connection: Connection,
    policy: str | None,
    id: str | None,
    count: int,
    period: float,
    deadline: float | None,
    forever: bool,
    reset: bool,
) -> None:
    """Drive a running server with simulated access points, and print the cost.

    SCENARIO is a TOML file or the name of a shipped one. If the server has the access point from
    an earlier run, this run goes on from there.
    """
    scenario = _with_policy(scenario, policy)
    timing = Timing(period, deadline or period or Timing.deadline)
    name = scenario.id if id is None else id
    ids = [name] if count == 1 else [f"{name}-{number}" for number in range(1, count + 1)]
    fleet = [
        SimulatedAccessPoint(id, World(scenario, scenario.seed + position), timing)
        for position, id in enumerate(ids)
    ]
    epochs = None if forever else scenario.epochs

    async def run() -> None:
        async with AsyncClient(**connection) as client:
            for access_point in fleet:
                await access_point.register(client, reset=reset)
            try:
                with progress("simulating") as show:

                    async def watch() -> None:
                        show(sum(each.world.books.epochs for each in fleet), count * (epochs or 0))

                    await _run_watched(fleet, client, epochs, watch)
            except SchedulerError:
                console().print(_fleet_view(fleet))  # The books are right, whatever the server has.
                raise
            if count > 1:
                console().print(_fleet_view(fleet))
            else:
                console().print(_view(fleet[0], await client.get_status(name), _MOST_USERS))

    asyncio.run(run())


@click.command()
@takes_scenario(default="factory")
@_policy_option
def demo(scenario: Scenario, policy: str | None) -> None:
    """Run a server and a simulated access point in one go, by default of the scenario factory.

    The server takes free ports and keeps nothing, so it disturbs no other. At the end, the same
    epochs are played under round robin. `aoisched dashboard --demo` shows a demo in the browser.
    """
    from aoisched.service.server import serving

    scenario = _with_policy(scenario, policy)
    prepare_kernels()
    out = console()
    # In a terminal it is slowed down, so that there is something to watch.
    period = min(_LIVE_DEMO_SECONDS / scenario.epochs, 0.05) if out.is_terminal else 0
    world = World(scenario, scenario.seed)
    access_point = SimulatedAccessPoint(scenario.id, world, Timing(period, deadline=30))

    async def run() -> None:
        async with (
            serving(DEMO_SETTINGS) as server,
            AsyncClient(server.address, timeout=30) as client,
        ):
            out.print(
                f"scheduler on {server.address}, metrics on http://{server.metrics_address}/metrics"
            )
            await access_point.register(client)
            live, last_line = Live(console=out, transient=True), time.monotonic()

            async def watch() -> None:
                nonlocal last_line
                if out.is_terminal:
                    status = await client.get_status(scenario.id)
                    rows = views.rows_within(out.height - 3, status)
                    live.update(_view(access_point, status, *rows))
                elif time.monotonic() - last_line > 0.25:
                    last_line = time.monotonic()
                    out.print(f"epoch {world.books.epochs:,}: {_cost_line(access_point)}")

            with live if out.is_terminal else contextlib.nullcontext():
                await _run_watched([access_point], client, scenario.epochs, watch)
            status = await client.get_status(scenario.id)
            out.print(_view(access_point, status, _MOST_USERS))
        if world.books.epochs:
            title = "Against round robin, on the same network and with the same luck"
            out.print("", views.against_round_robin(_replayed(world, status), title), sep="\n")

    asyncio.run(run())


def _replayed(world: World, status: Status) -> Comparison:
    """What the scheduler achieved in the world, against the same epochs under round robin."""
    from aoisched.lab.run import ROUND_ROBIN, play

    scenario = world.scenario
    again = World(scenario, scenario.seed)
    theirs = measure(again, play(again, Policy(ROUND_ROBIN), world.books.epochs))
    late_shares = {user.id: user.late_share for user in status.users}
    _, age_sums, presence = world.totals()
    records = [
        (user, epochs, age_sum, late_shares.get(user.id, 0.0))
        for user, epochs, age_sum in zip(world.users, presence, age_sums, strict=True)
    ]
    ours = performance(world.books.averages()[0], records)
    return Comparison(ours, theirs, len(scenario.targets), scenario.epoch_seconds)


def _with_policy(scenario: Scenario, policy: str | None) -> Scenario:
    return scenario if policy is None else replace(scenario, policy=parse_policy(policy))


async def _run_watched(
    fleet: Sequence[SimulatedAccessPoint],
    client: AsyncClient,
    epochs: int | None,
    watch: Callable[[], Awaitable[None]],
) -> None:
    """Ctrl-C and SIGTERM end the run after the current epoch, with its reports sent."""
    running = asyncio.create_task(run_all(fleet, client, epochs, stop_signal()))
    while not (await asyncio.wait([running], timeout=_WATCH_SECONDS))[0]:
        await watch()
    running.result()


def _cost_line(access_point: SimulatedAccessPoint) -> str:
    _, holding, sending = access_point.world.books.averages()
    return views.cost_line(holding, sending)


def _view(
    access_point: SimulatedAccessPoint,
    status: Status,
    most_users: int,
    most_channels: int | None = None,
) -> RenderableType:
    world = access_point.world
    site = f" ({world.scenario.site})" if world.scenario.site else ""
    title = f"{plain(access_point.id + site)}: {world.books.epochs:,} epochs"
    if access_point.first_epoch > 1:
        title += f" from epoch {access_point.first_epoch:,}"
    if world.scenario.frame > 1:
        title += f", in frames of {world.scenario.frame}"
    if access_point.lead:
        title += f", planned {access_point.lead:,} ahead"
    if access_point.fallback_epochs:
        title += f", {access_point.fallback_epochs:,} on the fallback"
    return Group(
        Text(f"{title}, {wording.policy_name(status.policy)}", "bold"),
        Text(_cost_line(access_point)),
        *wording.notices(status),
        *([f"The driver says: {plain(access_point.notice)}."] if access_point.notice else []),
        "",
        views.channels(status, world.mean_rates(), most_channels),
        "",
        views.users(status, most_users),
    )


def _fleet_view(fleet: Sequence[SimulatedAccessPoint]) -> RenderableType:
    headers = "access point", "epochs", "on the fallback", "average cost", "holding", "transmission"
    rows = [
        (
            each.id,
            f"{each.world.books.epochs:,}",
            f"{each.fallback_epochs:,}",
            *map(number, each.world.books.averages()),
        )
        for each in fleet
    ]
    return FittedTable(headers, rows)
