"""`aoisched check`."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING

import click
from rich.text import Text

from aoisched.cli.kernels import prepare_kernels
from aoisched.cli.options import takes_scenario
from aoisched.cli.tables import FittedTable
from aoisched.cli.terminal import console, progress
from aoisched.cli.views import target_cell
from aoisched.diagnosis.wording import percent
from aoisched.sim import Scenario
from aoisched.sim.durations import time_text
from aoisched.sim.files import plain
from aoisched.sim.targets import target_use
from aoisched.sim.traces.cells import counted, some

if TYPE_CHECKING:
    from aoisched.lab.check import Check, Room, Verdict
    from aoisched.lab.freshness import UserResult

MISSED, BAD_INPUT = 1, 2
"""The exit codes."""


@click.command()
@takes_scenario()
@click.option("--more", metavar="ID", help="Find how many more users of this entry fit.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
def check(scenario: Scenario, more: str | None, as_json: bool) -> None:
    """Simulate a scenario, and tell whether each user's age target is met.

    It runs for as long as the targets need, unless --epochs is given. It exits with 0 if every
    target is met, with 1 if one is missed, and with 2 for bad input.
    """
    from aoisched.lab.check import Checker

    context, out, room = click.get_current_context(), console(), None
    checker = Checker(scenario, context.params["epochs"])
    if more is not None:
        checker.check_kind(more)
    prepare_kernels()
    with progress("checking") as show:
        found = checker.check(show)
    if not as_json:
        out.print(plain(_title(found)), "", _table(found), "", sep="\n")
        out.print(*map(plain, _conclusions(found)), sep="\n")
    if more is not None and found.is_met:
        with progress("adding users") as show:
            room = checker.room_for(more, show)
    if as_json:
        click.echo(json.dumps(_document(found, room), indent=2))
    elif more is not None:
        out.print(plain(_room(room) if room else "No more users fit while a target is missed."))
    context.exit(0 if found.is_met else MISSED)


def _document(found: "Check", room: "Room | None") -> dict[str, object]:
    verdicts = [
        asdict(each)
        | {
            "met": not each.missed_count,
            "margin": 1 - each.worst.target_use,
            "round_robin_margin": 1 - each.worst_under_round_robin.target_use,
        }
        for each in found.verdicts
    ]
    summary = {"met": found.is_met, "binding": found.verdicts[0].kind}
    return asdict(found) | summary | {"verdicts": verdicts, "room": room and asdict(room)}


def _title(found: "Check") -> str:
    seconds = found.epoch_seconds
    span = f" ({time_text(found.epochs, seconds)})" if seconds else ""
    return (
        f"{found.scenario}: {found.policy}, seed {found.seed}, "
        f"{counted(found.epochs, 'epoch')}{span} after {found.warm_up_epochs:,} to learn"
    )


def _table(found: "Check") -> FittedTable:
    rows: list[list[str | Text]] = [
        [
            each.kind + f" ×{each.user_count:,}" * (each.user_count > 1),
            target_cell(each.worst.target, found.epoch_seconds),
            _measured(each.worst, found.epoch_seconds),
            _margin(each.worst),
            _margin(each.worst_under_round_robin),
        ]
        for each in found.verdicts
    ]
    return FittedTable(["users", "target", "worst user", "margin", "round robin"], rows)


def _measured(user: "UserResult", epoch_seconds: float) -> str:
    """Of a target with two parts, the one with less margin."""
    if user.target and target_use(user.target, 0, user.mean_age) < user.target_use:
        return f"{percent(user.late_share)} late"
    is_mean = user.target and user.target.mean_age_epochs
    return f"mean {time_text(user.mean_age, epoch_seconds)}" if is_mean else "never late"


def _margin(user: "UserResult") -> str:
    if (use := user.target_use) <= 1:
        return f"met {1 - use:+.0%}"
    return f"MISSED {1 - use:+.0%}" if use < 2 else f"MISSED {use:,.{int(use < 10)}f}×"


def _conclusions(found: "Check") -> Iterator[str]:
    missed = [each for each in found.verdicts if each.missed_count]
    users, first = sum(each.user_count for each in found.verdicts), found.verdicts[0]
    if missed:
        count = sum(each.missed_count for each in missed)
        yield f"Targets are MISSED for {count:,} of {counted(users, 'user')}."
    else:
        yield "Every target is met."
    yield f"The one that binds is {first.kind}, which has the least margin."
    yield from _causes(found, missed)
    if found.epochs < found.needed_epochs:
        needed = f"{found.needed_epochs:,} epochs"
        yield f"Chance may decide in so short a run. These targets need {needed}."


def _causes(found: "Check", missed: list["Verdict"]) -> Iterator[str]:
    for each in missed:
        if each.impossible:
            yield f"No scheduler could meet the target of {each.kind}: {each.impossible}."
    others = [each for each in missed if not each.impossible]
    if found.load:
        heaviest = max(found.verdicts, key=lambda each: each.load)
        which = "The targets" if others == missed else "The other targets"
        part = f"; {heaviest.kind} takes {heaviest.load:.0%}" * (len(found.verdicts) > 1)
        yield f"{which} need at least {found.load:.0%} of the capacity{part}."
    if others and found.load > 1:
        yield "No scheduler could meet them all. Add channels, or relax a target."
    elif others:
        yield (
            f"This scheduler does not meet {some([each.kind for each in others], 4)}, though the "
            "bound leaves room. The bound leaves out the lead, fades, and users that need the same "
            "slot, so try a shorter lead or more channels."
        )


def _room(room: "Room") -> str:
    found = f"There is room for {room.more:,} more of {room.kind}, at a load of {room.load:.0%}."
    if not room.first_missed:
        return f"{found} No scheduler could fit more in one access point."
    return (
        f"{found} With one more, {room.first_missed} misses its target. "
        f"No scheduler could fit more than {room.most_by_bound:,}."
    )
