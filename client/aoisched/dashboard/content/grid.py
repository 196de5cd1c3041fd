"""The recent epochs as a grid of channels against time."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from aoisched.client import Activity, Outcome, PastEpoch
from aoisched.dashboard.content import cells
from aoisched.dashboard.content.cells import Cell, Table
from aoisched.sim.files import plain

LEGEND = {
    "delivered": "delivered",
    "lost": "lost",
    "empty": "nothing new",
    "unheard": "unheard",
    "unused": "grant not used",
    "unreported": "no report",
    "ungranted": "sent without a grant",
}
"""For each look, what it means. `style.css` gives each a sign of its own."""

_MOST_CELLS = 1_536
_LEAST_EPOCHS = 16
_LEAST_COLUMNS = 36
"""A shorter history is padded to the width of the page, so that its cells keep their size."""
_MOST_IDLE_CHANNELS = 8
_LABEL_EVERY = 8
_LONGEST_TAG = 5


class _Use(NamedTuple):
    """Of one channel in one epoch."""

    user_id: str
    looks: tuple[str, ...]


def tags(user_ids: Sequence[str]) -> dict[str, str]:
    """Names that fit in a cell, such as "ro12" for "robot-12", or else the users' positions."""
    for letters in (2, 3, 1, 0):
        short = {id: _shortened(id, letters) for id in user_ids}
        is_distinct = len(set(short.values())) == len(short)
        if is_distinct and all(0 < len(tag) <= _LONGEST_TAG for tag in short.values()):
            return short
    return {id: f"#{position}" for position, id in enumerate(user_ids, 1)}


def _shortened(id: str, letters: int) -> str:
    if len(id) < _LONGEST_TAG and id.isprintable():
        return id
    stem = id.rstrip("0123456789")
    return re.sub(r"\W", "", stem)[:letters] + id[len(stem) :]


def table(id: str, activity: Activity, tags: Mapping[str, str], focus: str = "") -> Table:
    """With a `focus`, all other users are shown faintly."""
    status = activity.status
    channels = [channel.id for channel in status.channels]
    uses = [dict(_uses(epoch)) for epoch in activity.history]
    used = set[str]().union(*uses)
    if sum(channel not in used for channel in channels) > _MOST_IDLE_CHANNELS:
        channels = [channel for channel in channels if channel in used]
    count = max(_MOST_CELLS // max(len(channels), 1), _LEAST_EPOCHS)
    epochs, uses = [each.epoch for each in activity.history[-count:]], uses[-count:]
    if not epochs:
        return Table()

    def cell(epoch: int, channel: str, use: _Use | None) -> Cell:
        if use is None:
            return Cell(look="idle")
        meaning = ", ".join(LEGEND[look] for look in use.looks)
        is_faint = bool(focus) and use.user_id != focus
        return Cell(
            text=tags.get(use.user_id, "left"),
            look=" ".join(use.looks) + " faint" * is_faint,
            title=f"epoch {epoch:,}: {plain(use.user_id)} on {plain(channel)}, {meaning}",
            href=cells.user_href(id, use.user_id),
        )

    padding = [Cell()] * (_LEAST_COLUMNS - len(epochs))
    rows = [
        [cells.name(channel), *padding]
        + [cell(epoch, channel, own.get(channel)) for epoch, own in zip(epochs, uses, strict=True)]
        for channel in channels
    ]
    axis = _time_axis(epochs, status.epoch_seconds)
    return Table([Cell(text="Channel"), *padding, *axis], rows)


def _uses(epoch: PastEpoch) -> Iterator[tuple[str, _Use]]:
    """By channel. A transmission comes after the grant on its channel, and so replaces it."""
    granted = {grant.channel_id: grant.user_id for grant in epoch.assignments}
    for channel_id, user_id in granted.items():
        yield channel_id, _Use(user_id, ("unreported" if epoch.outcomes is None else "unused",))
    for outcome in epoch.outcomes or ():
        stray = () if granted.get(outcome.channel_id) == outcome.user_id else ("ungranted",)
        yield outcome.channel_id, _Use(outcome.user_id, (_result(outcome), *stray))


def _result(outcome: Outcome) -> str:
    if outcome.delivered:
        return "delivered"
    return "empty" if outcome.empty else "unheard" if outcome.unheard else "lost"


def _time_axis(epochs: Sequence[int], epoch_seconds: float) -> Iterator[Cell]:
    for position, epoch in enumerate(epochs):
        before = epochs[-1] - epoch
        text = f"−{cells.duration(before, epoch_seconds)}" if before else "latest"
        has_label = (len(epochs) - 1 - position) % _LABEL_EVERY == 0
        follows_gap = position > 0 and epochs[position - 1] != epoch - 1
        yield Cell(text=text * has_label, title=f"epoch {epoch:,}", look="gap" * follows_gap)
