"""The fleet: every access point, worst first."""

from collections.abc import Sequence

from aoisched.dashboard.census import Fleet, Sighting
from aoisched.dashboard.content import cells
from aoisched.dashboard.content.cells import BAD, GOOD, WARNING, Cell, Table, Tile, figure
from aoisched.diagnosis import wording
from aoisched.sim.durations import time_text


def tiles(fleet: Fleet) -> list[Tile]:
    sightings = [each for each in fleet.sightings.values() if each]
    unread = len(fleet.sightings) - len(sightings)
    troubled = sum(any(_severity(each)) for each in sightings)
    users = sum(each.summary.user_count for each in sightings)
    silent_users = sum(each.summary.not_answering_count for each in sightings)
    targets = sum(each.summary.target_count for each in sightings)
    missed = sum(each.summary.missed_target_count for each in sightings)
    detail = f"{unread:,} not read yet" if unread else f"with {users:,} users"
    return [
        Tile("Access points", f"{len(fleet.sightings):,}", detail),
        Tile("In trouble", f"{troubled:,}", "access points", WARNING if troubled else GOOD),
        Tile("Targets missed", f"{missed:,}", f"of {targets:,}", BAD if missed else GOOD)
        if targets
        else Tile("Targets missed", "–", "no user has a target"),
        Tile("Not answering", f"{silent_users:,}", "users", WARNING if silent_users else GOOD),
    ]


def worst_first(fleet: Fleet, search: str) -> list[str]:
    """The ids that match. Those that fare alike stay in the order of their ids."""
    found = [id for id in fleet.sightings if cells.matches(id, search)]
    return sorted(found, key=lambda id: _severity(fleet.sightings[id]), reverse=True)


def _severity(sighting: Sighting | None) -> tuple[int, bool, int]:
    """A user that is held by its budget fares as its owner wished, so it does not count."""
    if sighting is None:
        return 0, False, 0
    summary = sighting.summary
    is_cut_off = bool(sighting.silent_seconds or wording.radio_trouble(summary.followed_share))
    unserved = summary.not_answering_count + summary.outbid_count + summary.not_worth_sending_count
    return summary.missed_target_count, is_cut_off, unserved


def table(fleet: Fleet, ids: Sequence[str]) -> Table:
    headers = [Cell(text=text) for text in ("Access point", "Targets", "Troubles")]
    headers += map(figure, ("Cost per epoch", "Plans followed", "Users", "Channels", "Epoch"))
    headers.append(Cell(text="Policy"))
    return Table(headers, [_row(id, fleet.sightings[id]) for id in ids])


def _row(id: str, sighting: Sighting | None) -> list[Cell]:
    link = cells.name(id, cells.access_point_href(id))
    if sighting is None:
        return [link, Cell(), Cell(text="not read yet", look="muted"), *[Cell()] * 6]
    summary = sighting.summary
    if summary.missed_target_count:
        text = f"{summary.missed_target_count:,} of {summary.target_count:,} missed"
        targets = Cell(text=text, look=BAD)
    elif summary.target_count:
        targets = Cell(text=f"none of {summary.target_count:,} missed", look=GOOD)
    else:
        targets = Cell(text="–", look="muted")
    troubles = [wording.radio_trouble(summary.followed_share), *wording.conditions(summary)]
    if sighting.silent_seconds:
        troubles.insert(0, f"no epoch for {time_text(round(sighting.silent_seconds), 1.0)}")
    look = WARNING if any(_severity(sighting)[1:]) else "muted"
    counts = summary.user_count, summary.channel_count, summary.epoch
    return [
        link,
        targets,
        Cell(text=", ".join(filter(None, troubles)) or "none", look=look),
        figure(cells.cost(summary.recent_cost)),
        figure(f"{summary.followed_share:.0%}"),
        *(figure(f"{count:,}") for count in counts),
        Cell(text=wording.policy_name(summary.policy), look="muted"),
    ]
