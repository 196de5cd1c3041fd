"""The subcommands in one group, and the one place where a user's mistake becomes a message."""

from typing import Any

import click

from aoisched.cli import check, configure, dashboard, lab, serve, simulate, status, stores, trace
from aoisched.client import SchedulerError
from aoisched.service.settings import SetupError
from aoisched.sim import InputError
from aoisched.sim.files import plain
from aoisched.storage.base import StoreError


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (InputError, SchedulerError, SetupError, StoreError, OSError) as error:
            failure = click.ClickException("\n".join(map(plain, str(error).split("\n"))))
        except MemoryError:
            failure = click.ClickException("there is not enough memory for this")
        if ctx.invoked_subcommand == check.check.name:  # Its exit code 1 is a verdict.
            failure.exit_code = check.BAD_INPUT  # type: ignore[misc]
        raise failure


@click.group(
    cls=_Group,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "show_default": True,
        "max_content_width": 100,
    },
)
@click.version_option(package_name="aoisched")
def aoisched() -> None:
    """Schedules wireless uplinks by age of information. Try `aoisched demo`."""


for command in (
    simulate.demo,
    serve.serve,
    simulate.simulate,
    configure.apply,
    configure.export,
    configure.delete,
    status.status,
    status.health,
    dashboard.dashboard,
    trace.trace,
    check.check,
    lab.evaluate,
    lab.compare,
    lab.reproduce,
    stores.backup,
    stores.copy,
):
    aoisched.add_command(command)
