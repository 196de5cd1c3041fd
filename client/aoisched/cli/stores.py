"""`aoisched backup` and `aoisched copy`."""

from pathlib import Path

import click

from aoisched.cli import signals
from aoisched.sim.files import plain
from aoisched.storage import open_store
from aoisched.storage.base import StoreError
from aoisched.storage.sqlite_file import back_up


@click.command()
@click.argument("store")
@click.argument("target", type=click.Path(dir_okay=False, path_type=Path))
def backup(store: str, target: Path) -> None:
    """Copy a SQLite STORE to the new file TARGET, even while a server uses it."""
    if "://" in store:
        raise StoreError("backup is for a SQLite file; back up PostgreSQL with pg_dump")
    with signals.held():
        back_up(Path(store), target)
        click.echo(f"wrote {plain(str(target))}")


@click.command()
@click.argument("source")
@click.argument("target", envvar="AOISCHED_STORE")
def copy(source: str, target: str) -> None:
    """Copy every access point from the store SOURCE into the store TARGET.

    Each is a SQLite file or a postgresql:// URL. Stop the servers of SOURCE first.
    """
    from aoisched.storage.copy import copy_store

    if "memory" in (source, target):
        raise StoreError("a store in memory lasts only as long as its server")
    with open_store(source, only_to_read=True) as old, open_store(target, sync=True) as new:
        count = copy_store(old, new)
        click.echo(plain(f"copied {count} access points from {old.name} to {new.name}"))
