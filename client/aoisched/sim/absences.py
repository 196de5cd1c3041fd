"""A scenario's [[absences]]: the slots in which nobody, or not everybody, can send."""

from collections.abc import Mapping, Sequence

from aoisched.client import Absence, InvalidArgumentError
from aoisched.client._driver.absences import doubt
from aoisched.sim.files import InputError, shown
from aoisched.sim.schema import MAX_SLOTS, AbsenceSection, Member


def absences_of(
    source: str,
    sections: Sequence[AbsenceSection],
    users: Mapping[str, Member],
    channels: Mapping[str, Member],
) -> tuple[list[Absence], list[Absence]]:
    """Returns the absences that are declared to the scheduler, and those that are not."""
    if (count := sum(len(run) for each in sections for run in each.slots)) > MAX_SLOTS:
        raise InputError(
            f"{source}: absences: {count:,} slots in all are past the limit of {MAX_SLOTS:,}"
        )
    declared: list[Absence] = []
    undeclared: list[Absence] = []
    user_names, channel_names = _names(users), _names(channels)
    for number, each in enumerate(sections, start=1):
        place = f"{source}: absences, entry {number}"
        try:
            absence = Absence(
                each.period,
                [slot for run in each.slots for slot in run],
                _ids(place, "user", each.users or [], user_names),
                _ids(place, "channel", each.channels or [], channel_names),
            )
        except InvalidArgumentError as error:
            raise InputError(f"{place}: {error}") from None
        if not (each.users or each.channels) and (oddity := doubt(absence)):
            raise InputError(f"{place} {oddity}; list the slots in which nobody can send")
        (declared if each.declared else undeclared).append(absence)
    return declared, undeclared


def absence_warnings(absences: Sequence[Absence]) -> list[str]:
    return [f"An absence {oddity}." for oddity in dict.fromkeys(map(doubt, absences)) if oddity]


def _names(members: Mapping[str, Member]) -> dict[str, list[str]]:
    """An entry with a `count` stands for all that it makes, unless one member has that very id."""
    entries: dict[str, list[str]] = {}
    for id, member in members.items():
        entries.setdefault(member.id, []).append(id)
    return entries | {id: [id] for id in members}


def _ids(place: str, kind: str, given: list[str], names: dict[str, list[str]]) -> list[str]:
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"{place}, {kind}s: {shown(unknown[0])} is not a {kind}")
    return [id for name in dict.fromkeys(given) for id in names[name]]
