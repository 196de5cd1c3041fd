"""`aoisched apply`, `export` and `delete`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import click

from aoisched.cli.options import Connection, connects
from aoisched.cli.terminal import confirm_on_terminal
from aoisched.client import AccessPoint, AgeTarget, Channel, Client, NotFoundError, User, _messages
from aoisched.client._changes import Change
from aoisched.sim.durations import written
from aoisched.sim.export import scenario_text
from aoisched.sim.files import InputError, plain
from aoisched.sim.policies import policy_notation
from aoisched.sim.scenario import Scenario, load_configuration
from aoisched.sim.targets import target_toml
from aoisched.sim.traces.cells import counted
from aoisched.sim.world import World

_MOST_NAMED = 8
_UNCHECKED = "Not checked: whether the server has room for it, and can write to its store."

_yes = click.option("--yes", "-y", is_flag=True, help="Do not ask first.")


@click.command()
@click.argument("file")
@click.option("--id", help="The access point's id, in place of the file's.")
@click.option("--dry-run", is_flag=True, help="Only check it, and show what would change.")
@_yes
@connects
def apply(connection: Connection, file: str, id: str | None, dry_run: bool, yes: bool) -> None:
    """Create the access point of a scenario FILE, or update it to match.

    The users and channels that stay keep their ages and estimates. The file needs no radio keys.
    On a terminal, it asks before it removes any.
    """
    scenario = load_configuration(file)
    world = World(scenario, scenario.seed)
    wanted = replace(world.access_point(scenario.id if id is None else id), users=world.users)
    with Client(**connection) as client:
        try:
            found = client.get_access_point(wanted.id)
        except NotFoundError:
            found = None
        before = found or AccessPoint(wanted.id)
        change = Change.between(before, wanted)
        _refuse_nothing(file, wanted, change)
        for line in _described(change, before):
            click.echo(plain(line))
        if found and not change:
            outcome = "is up to date"
        elif dry_run:
            _check_as_the_server_does(change.applied_to(before))
            click.echo(_UNCHECKED, err=True)
            outcome = f"would be {'updated' if found else 'created'}"
        elif found:
            if not yes and (gone := _removals(change)):
                confirm_on_terminal(
                    f"Remove {gone} from {plain(wanted.id)}, and forget what was learned of them?"
                )
            client.update_access_point(wanted.id, **vars(change))
            outcome = "was updated"
        else:
            client.create_access_point(wanted)
            outcome = "was created"
    click.echo(f"{plain(wanted.id)} {outcome}")
    if tables := _for_the_driver(scenario):
        click.echo(
            f"Not applied: {' and '.join(tables)}. The server does not keep such settings; "
            "give them to the access point's driver.",
            err=True,
        )


def _for_the_driver(scenario: Scenario) -> list[str]:
    has = {"[[absences]]": scenario.has_absences, "[timing]": scenario.frame > 1 or scenario.lead}
    return [table for table, is_there in has.items() if is_there]


def _refuse_nothing(file: str, wanted: AccessPoint, change: Change) -> None:
    """A file with just a policy may set up an access point that has no members yet."""
    if wanted.users or wanted.channels:
        return
    if _removals(change) or wanted == AccessPoint(wanted.id):
        raise InputError(
            f"{file} describes no users and no channels, so nothing was changed. "
            "To remove an access point, use `aoisched delete`"
        )


def _removals(change: Change) -> str:
    counts = {"user": len(change.remove_user_ids), "channel": len(change.remove_channel_ids)}
    return " and ".join(counted(n, kind) for kind, n in counts.items() if n)


def _check_as_the_server_does(access_point: AccessPoint) -> None:
    """With the server's own code, as a server that lacked a flag for trials would really apply."""
    from aoisched.core import catalog
    from aoisched.core.errors import RefusedError
    from aoisched.service.calls import convert

    try:
        catalog.footprint(convert.to_config(_messages.access_point(access_point)))
    except RefusedError as error:
        raise InputError(str(error)) from None


def _described(change: Change, before: AccessPoint) -> Iterator[str]:
    yield from _members("users", before.users, change.users, change.remove_user_ids)
    yield from _members("channels", before.channels, change.channels, change.remove_channel_ids)
    if change.policy:
        yield f"~ policy: {policy_notation(before.policy)} -> {policy_notation(change.policy)}"
    if change.max_transmissions is not None:
        yield f"~ max_transmissions: {before.max_transmissions} -> {change.max_transmissions}"
    if change.epoch_seconds is not None:
        lengths = before.epoch_seconds, change.epoch_seconds
        yield f"~ epoch: {' -> '.join(written(each) if each else 'unknown' for each in lengths)}"


def _members(
    kind: str, old: Sequence[User | Channel], new: Sequence[User | Channel], gone: Sequence[str]
) -> Iterator[str]:
    known = {member.id: vars(member) for member in old}
    changed: dict[str, list[str]] = {}
    for member in new:
        for field, value in vars(member).items():
            if member.id in known and known[member.id][field] != value:
                describe = _block_difference if field == "blocks" else _difference
                how = describe(known[member.id][field], value)
                changed.setdefault(f"~ {field} of {kind}", []).append(f"{member.id} ({how})")
    joining = [member.id for member in new if member.id not in known]
    for what, ids in {f"+ {kind}": joining, **changed, f"- {kind}": gone}.items():
        if ids:
            rest = f" and {len(ids) - _MOST_NAMED:,} more" if len(ids) > _MOST_NAMED else ""
            yield f"{what}: {', '.join(ids[:_MOST_NAMED])}{rest}"


def _block_difference(old: Any, new: Any) -> str:
    return " -> ".join(str(list(each)) if each else "none" for each in (old, new))


def _difference(old: Any, new: Any) -> str:
    """Of two numbers, targets or tables of costs. Of tables: their lengths, and where they part."""
    if isinstance(old or new, AgeTarget):
        return " -> ".join(target_toml(each, 0) if each else "none" for each in (old, new))
    if not isinstance(new, tuple):
        return " -> ".join("none" if each is None else f"{each:.15g}" for each in (old, new))
    pairs = enumerate(zip(old, new, strict=False), start=1)
    costs = [f"{_difference(a, b)} at age {age}" for age, (a, b) in pairs if a != b]
    if len(costs) > 1:
        costs = [f"{costs[0]} and {len(costs) - 1:,} more"]
    lengths = [f"{len(old):,} -> {len(new):,} ages"] if len(old) != len(new) else []
    return ", ".join(lengths + costs)


@click.command()
@click.argument("access_point")
@connects
def export(connection: Connection, access_point: str) -> None:
    """Print a scenario with an access point's configuration and all that it has learned.

    `aoisched compare` then tells whether another policy or timing would do better on it.
    """
    with Client(**connection) as client:
        found, status = client.get_access_point(access_point), client.get_status(access_point)
        per_link = status.policy.estimator == "link"
        links = client.get_link_estimates(access_point) if per_link else {}
    click.echo(scenario_text(found, status, links).encode(), nl=False)


@click.command()
@click.argument("access_point")
@_yes
@connects
def delete(connection: Connection, access_point: str, yes: bool) -> None:
    """Delete an access point, with its books and all that was learned about it."""
    name = plain(access_point)
    with Client(**connection) as client:
        if not yes:
            status = client.get_status(access_point)
            held = f"{len(status.users):,} users and {status.epoch_count:,} epochs of history"
            click.confirm(f"Delete {name}, with its {held}?", abort=True)
        client.delete_access_point(access_point)
    click.echo(f"{name} was deleted")
