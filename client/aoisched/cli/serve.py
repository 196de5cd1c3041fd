"""`aoisched serve`."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from aoisched.cli.options import FILE, Command, Seconds, from_environment
from aoisched.cli.terminal import stop_signal
from aoisched.cli.tokens import read_tokens
from aoisched.service.log import logging_to_stderr
from aoisched.service.security.files import Followed
from aoisched.service.settings import Settings

_log = logging.getLogger("aoisched")

_SWITCH_SECONDS = 0.00005
_POSITIVE = click.IntRange(1, 2**30)


def _setting(flag: str, help: str, **rest: Any) -> Callable[[Command], Command]:
    default = getattr(Settings, flag.removeprefix("--").replace("-", "_"))
    return from_environment(flag, default=default, help=help, **rest)


@click.command()
@_setting("--listen", "Where gRPC is served. Port 0 picks a free one.", metavar="HOST:PORT")
@_setting("--metrics-listen", "Where Prometheus scrapes.", metavar="HOST:PORT")
@_setting(
    "--health-listen", "A port with health alone and no TLS, for probes.", metavar="HOST:PORT"
)
@_setting("--store", "A SQLite file, a postgresql:// URL, or memory.")
@_setting("--sync", "Wait for the disk at each commit, against power loss.", is_flag=True)
@_setting("--tls-cert", "The server's certificate chain, in PEM.", type=FILE)
@_setting("--tls-key", "Its key.", type=FILE)
@_setting("--tls-client-ca", "Demand client certificates from this authority.", type=FILE)
@_setting("--tokens", "Demand a bearer token from this TOML file.", type=FILE)
@_setting("--allow-insecure", "Listen beyond loopback without credentials.", is_flag=True)
@_setting("--allow-public-metrics", "Serve just the metrics beyond loopback.", is_flag=True)
@_setting("--max-access-points", "The most in the store.", type=_POSITIVE)
@_setting("--max-memory-mib", "The most that access points may claim.", type=_POSITIVE)
@_setting("--max-streams", "The most open Step streams.", type=_POSITIVE)
@_setting("--max-pending-calls", "The most that gRPC holds for a busy server.", type=_POSITIVE)
@_setting("--max-user-series", "The most per-user metric series.", type=click.IntRange(0))
@_setting("--idle-seconds", "On PostgreSQL, when an access point leaves memory.", type=Seconds())
@_setting("--bound-seconds", "The most work on one lower bound.", type=Seconds())
@from_environment(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
    help="debug logs every refusal and update.",
)
def serve(tokens: Path | None, log_level: str, **options: Any) -> None:
    """Run the scheduler until SIGTERM or Ctrl-C."""
    _log.setLevel(log_level.upper())
    followed = Followed("tokens", [tokens], lambda: read_tokens(tokens)) if tokens else None
    settings = Settings(tokens=followed, **options)
    with logging_to_stderr():
        if sys.platform == "win32":
            asyncio.run(_serve(settings))
        else:
            import uvloop

            uvloop.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    stop, reload = stop_signal(), asyncio.Event()

    def hear_hangup() -> None:
        _log.info("SIGHUP: going on, and reading any tokens and certificates again")
        reload.set()

    if hasattr(signal, "SIGHUP"):
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hear_hangup)

    from threadpoolctl import threadpool_limits

    from aoisched.service.server import serving

    threadpool_limits(1)
    async with serving(settings, reload):
        # A decision must not wait the default 5 ms for the interpreter behind a long job, nor
        # for the collector to walk every access point.
        sys.setswitchinterval(_SWITCH_SECONDS)
        gc.freeze()
        gc.set_threshold(5_000, 10, 1_000)
        await stop.wait()
        _log.info("stopping on a signal")
