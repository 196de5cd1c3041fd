"""The wait for the compiler, in the commands that run the core themselves."""

import click

from aoisched.service.settings import SetupError
from aoisched.sim.files import plain


def prepare_kernels() -> None:
    from aoisched import jit

    def announce() -> None:
        notice = f"Compiling the scheduler's kernels, which can take a minute. {jit.destination()}."
        click.echo(plain(notice), err=True)

    try:
        jit.prepare(announce)
    except jit.CompilerDisabledError as error:
        raise SetupError(str(error)) from None
