"""Options that several commands share."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypedDict

import click

from aoisched.cli.terminal import progress
from aoisched.client import DEFAULT_ADDRESS, Tls
from aoisched.client._driver.pace import MOST_FRAME, MOST_LEAD
from aoisched.sim import InputError, load_scenario
from aoisched.sim.durations import seconds_in
from aoisched.sim.files import plain, read_text
from aoisched.sim.schema import MAX_CHANNELS
from aoisched.sim.traces.reading import ROLES

Command = Callable[..., None]
_RUN_KEYS = "epochs", "trace", "node", "channels", "frame", "lead", "max_transmissions", "tones"
_READING_KEYS = (
    *("counter_bits", "counter_per", "send_period", "silent_sender", "silent_log"),
    *("date_order", "unmeasured"),
)
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class Seconds(click.FloatRange):
    """A number of seconds, or a time with its unit as in a scenario."""

    name = "seconds"

    def __init__(self, *, zero: bool = False, most: float = 1e6) -> None:
        super().__init__(0, most, min_open=not zero)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            value = float(value)
        except ValueError:
            try:
                value = float(seconds_in(value))
            except ValueError as error:
                self.fail(f"{value!r} is not a number of seconds, so it {error}", param, ctx)
        if math.isnan(seconds := super().convert(value, param, ctx)):
            self.fail("it must be a number", param, ctx)
        return seconds


class Connection(TypedDict):
    """The arguments of `Client` and `AsyncClient`."""

    addresses: str
    token: str | None
    tls: Tls | None
    timeout: float


def from_environment(
    flag: str, variable: str = "", **settings: Any
) -> Callable[[Command], Command]:
    """An option that an AOISCHED_* variable can set too."""
    variable = variable or flag.removeprefix("--").replace("-", "_").upper()
    return click.option(flag, envvar=f"AOISCHED_{variable}", show_envvar=True, **settings)


def connects(command: Command) -> Command:
    """Gives the command a `connection`."""

    @from_environment(
        "--server", default=DEFAULT_ADDRESS, help="HOST:PORT, or several with commas between."
    )
    @from_environment("--token-file", type=FILE, help="A file that holds a bearer token.")
    @from_environment("--tls", is_flag=True, help="Use TLS, trusting the system's roots.")
    @from_environment("--tls-ca", type=FILE, help="Use TLS, trusting this authority.")
    @from_environment("--client-cert", type=FILE, help="A certificate, for mutual TLS.")
    @from_environment("--client-key", type=FILE, help="Its key.")
    @click.option("--timeout", type=Seconds(), default=5.0, help="For each call, retries included.")
    @functools.wraps(command)
    def connected(
        server: str,
        token_file: Path | None,
        tls: bool,
        tls_ca: Path | None,
        client_cert: Path | None,
        client_key: Path | None,
        timeout: float,
        **rest: Any,
    ) -> None:
        files = tls_ca, client_cert, client_key
        token = read_text(token_file, 1 << 20).strip() if token_file else None
        if token == "":
            raise InputError(f"{token_file} holds no token")
        secure = Tls(*files) if tls or any(files) else None
        connection = Connection(addresses=server, token=token, tls=secure, timeout=timeout)
        command(connection=connection, **rest)

    return connected


def _by_role(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    keys = {}
    for pair in pairs:
        role, has_name, name = pair.partition("=")
        if role not in ROLES or not has_name:
            raise click.BadParameter(f"write ROLE=NAME, where ROLE is one of {', '.join(ROLES)}")
        keys[f"{role}_column"] = name
    return keys


def reads_logs(command: Command) -> Command:
    """Gives the command a `reading`: the keys of [trace] that its options set."""

    @click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="ROLE=NAME",
        callback=_by_role,
        help=f"Which column of the trace is the {', '.join(ROLES[:-1])} or {ROLES[-1]}: a name, "
        "a number from 1, or none. Give it once for each.",
    )
    @click.option(
        "--success-value", multiple=True, help="What means success. All else is then a loss."
    )
    @click.option("--counter-bits", type=click.IntRange(6, 48), help="Where the counter wraps.")
    @click.option(
        "--counter-per", type=click.Choice(["sender", "link"]), help="Whose packets it counts."
    )
    @click.option(
        "--send-period",
        type=Seconds(most=1e15),
        metavar="NUMBER",
        help="For a log with no counter: the time between a sender's packets, in the log's unit.",
    )
    @click.option(
        "--silent-sender",
        type=click.Choice(["ignored", "lost"]),
        help="The time before a sender is first heard, and after it is last.  [default: ignored]",
    )
    @click.option(
        "--silent-log",
        type=click.Choice(["ignored", "lost"]),
        help="A long time in which no sender is heard.  [default: lost]",
    )
    @click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="Of dates like 1/2/2026.")
    @click.option(
        "--unmeasured",
        type=click.Choice(["lost", "borrowed"]),
        help="A link with no packets loses all, or borrows its user's.  [default: lost]",
    )
    @functools.wraps(command)
    def with_reading(columns: dict[str, str], success_value: tuple[str, ...], **rest: Any) -> None:
        keys = {key: rest.pop(key) for key in _READING_KEYS}
        keys |= columns | {"success_value": [*success_value] or None}
        command(reading={key: value for key, value in keys.items() if value is not None}, **rest)

    return with_reading


def takes_scenario(
    default: str | None = None, *, runs: bool = True
) -> Callable[[Command], Command]:
    """Gives the command a `scenario`. One that `runs` it can set its length and its trace."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def loaded(scenario: str | None, seed: int | None, **rest: Any) -> None:
            keys = {key: rest.pop(key, None) for key in _RUN_KEYS} | rest.pop("reading", {})
            if keys["channels"] is not None:
                keys["channels"] = keys["channels"].split(",")
            source = default if scenario is None and not keys["trace"] else scenario
            with progress("reading") as show:
                found = load_scenario(source, seed=seed, progress=show, **keys)
            for note in found.notes + found.doubts:
                click.echo(plain(note), err=True)
            command(scenario=found, **rest)

        options: list[Callable[[Command], Command]] = [
            click.argument("scenario", required=not runs),
            click.option("--seed", type=click.IntRange(0), help="In place of the scenario's."),
            click.option(
                "--max-transmissions",
                type=click.IntRange(0, MAX_CHANNELS),
                help="In one epoch; 0 is no limit.",
            ),
            click.option(
                "--tones",
                type=int,
                multiple=True,
                help="Keep only the layout's units of this size. Give it once for each.",
            ),
        ]
        if runs:
            options += [
                click.option(
                    "--epochs", type=click.IntRange(1), help="In place of the scenario's."
                ),
                click.option(
                    "--frame", type=click.IntRange(1, MOST_FRAME), help="The epochs in a plan."
                ),
                click.option(
                    "--lead",
                    type=click.IntRange(0, MOST_LEAD),
                    help="How many epochs ahead a plan is made.  [default: one frame]",
                ),
                click.option(
                    "--trace",
                    type=FILE,
                    help="A K7 file or a log of packets. It needs no scenario.",
                ),
                click.option(
                    "--node", help="The trace's access point.  [default: the best connected]"
                ),
                click.option("--channels", help="The trace's channels, as in 11-14,26, or all."),
                reads_logs,
            ]
        result: Command = loaded
        for option in reversed(options):
            result = option(result)
        return result

    return decorate
