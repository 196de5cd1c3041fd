"""The wait for the compiler, in the commands that run the core themselves."""

import click

_COMPILING = "Compiling the scheduler's kernels. That can take a minute, and only the first time."


def prepare_kernels() -> None:
    from aoisched.jit import prepare

    prepare(lambda: click.echo(_COMPILING, err=True))
