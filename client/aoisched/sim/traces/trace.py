"""What one node of a trace hears, with an account of what was read."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.costs import Floats
from aoisched.sim.files import InputError, Progress, shown
from aoisched.sim.schema import MAX_CHANNELS, MAX_USERS
from aoisched.sim.traces import cells
from aoisched.sim.traces.reading import Reading
from aoisched.sim.traces.span import Span
from aoisched.sim.traces.survey import Survey, in_order, some

ALL = -1
_LEFT_OUT = -2


@dataclass(frozen=True, eq=False)
class Trace:
    """Its rows lie in columns, in the order of time."""

    node: str
    user_ids: list[str]
    channel_ids: list[str]
    moments: Floats
    """From 0 at the start of the trace to 1 at its end."""
    channels: NDArray[np.int32]
    users: NDArray[np.int32]
    """Positions, or ALL."""
    rates: Floats
    has_packets: bool
    """Whether a row is one packet, with a rate of 0 or 1."""
    summary: str
    notes: list[str]

    @property
    def is_all_or_nothing(self) -> bool:
        return bool(np.isin(self.rates, (0, 1)).all())

    def links(self) -> NDArray[np.int32]:
        """Each row's place in a table of (1 + M, 1 + N), whose first entries stand for all."""
        return (self.channels + 1) * (len(self.user_ids) + 1) + self.users + 1

    def packet_counts(self) -> NDArray[np.intp]:
        """Of the links that have any."""
        counts = np.bincount(self.links())
        return counts[counts > 0]


def read_trace(
    path: Path,
    node: str | None = None,
    channels: Sequence[str] | None = None,
    *,
    reading: Reading | None = None,
    listed_users: Collection[str] = (),
    progress: Progress | None = None,
) -> Trace:
    """`node` is the access point, or else the best connected. Those that it hears are its users.

    One that it never hears is a user only if it is among the `listed_users`.
    """
    survey = Survey(path, node if node is None else cells.name(node), progress)
    return trace_of(survey, channels, listed_users, progress)


def trace_of(
    survey: Survey,
    channels: Sequence[str] | None = None,
    listed_users: Collection[str] = (),
    progress: Progress | None = None,
) -> Trace:
    path, nodes = survey.table.path, [node.id for node in survey.nodes()]
    if not nodes:
        raise InputError(f"{path}: no sender is ever heard")
    is_picked = survey.node is None
    if is_picked and not path.is_file():
        raise InputError(f"{path} can be read only once, so name its node")
    if is_picked:
        survey = Survey(path, nodes[0], progress)
    node, kept = survey.node or "", survey.kept
    odd = survey.table.oddities.items()
    notes = [f"{count:,} {'rows have' if count > 1 else 'row has'} {what}." for what, count in odd]
    senders, rates = np.asarray(kept.senders), np.asarray(kept.rates)
    if not senders[rates > 0].any():
        hint = f"nodes that do: {some(in_order(nodes), 60)}"
        raise InputError(f"{path}: node {shown(node)} hears nobody; {hint}")

    channel_ids = _chosen_channels(survey, channels, notes)
    bands = _positions(kept.channel_numbers, channel_ids)[np.asarray(kept.channels)]
    heard = set(np.unique(senders[(rates > 0) & (bands != _LEFT_OUT)]).tolist())
    numbers = kept.sender_numbers
    user_ids = in_order(id for id in numbers if numbers[id] in heard or id in listed_users)
    if not user_ids:
        raise InputError(f"{path}: node {shown(node)} hears nobody on channels {some(channel_ids)}")
    if len(user_ids) > MAX_USERS or len(channel_ids) > MAX_CHANNELS:
        raise InputError(f"{path}: past the limit of {MAX_USERS} users or {MAX_CHANNELS} channels")
    if unheard := in_order(set(numbers) - set(user_ids)):
        notes.append(f"Left out, as they are never heard on these channels: {some(unheard)}.")

    users, times = _positions(numbers, user_ids)[senders], np.asarray(kept.times)
    rows = np.flatnonzero((users != _LEFT_OUT) & (bands != _LEFT_OUT))
    rows = rows[np.argsort(times[rows], kind="stable")]
    span = Span(survey, times := times[rows])
    times -= span.start
    times /= (span.stop - span.start) or 1
    where = f", node {node}" + " (the best connected)" * is_picked if node else ""
    members = f"{len(user_ids):,} user{'s' * (len(user_ids) > 1)} on channel"
    members += "s" * (len(channel_ids) > 1)
    summary = f"{path.name}{where}: {members} {_ranges(channel_ids)}; {span}"
    columns = times, bands[rows], users[rows], rates[rows]
    has_packets = survey.table.has_packets
    return Trace(node, user_ids, channel_ids, *columns, has_packets, summary, notes + span.notes)


def _positions(numbers: dict[str, int], ids: list[str]) -> NDArray[np.int32]:
    positions = {"": ALL} | {id: position for position, id in enumerate(ids)}
    return np.array([positions.get(name, _LEFT_OUT) for name in numbers], dtype=np.int32)


def _chosen_channels(survey: Survey, wanted: Sequence[str] | None, notes: list[str]) -> list[str]:
    path, measured = survey.table.path, survey.kept.channel_numbers
    listed = survey.table.header.get("channels")
    names = map(str, listed) if isinstance(listed, list) else []
    known = in_order([*survey.channel_ids, *(cells.name(n) for n in names if n.isprintable())])
    is_all_measured = 0 in survey.kept.channels
    if wanted is None or [*wanted] == ["all"]:
        if not (chosen := known if is_all_measured else survey.channel_ids):
            raise InputError(f"{path} names no channel; list the channels to use")
    else:
        chosen = [channel for text in wanted for channel in _spelled_out(text, known)]
    for position, channel in enumerate(chosen[: MAX_CHANNELS + 1]):
        if not channel or (known and channel not in known):
            raise InputError(f"{path} has no channel {shown(channel)}; it has {some(known)}")
        if channel in chosen[:position]:
            raise InputError(f"channel {shown(channel)} of {path} is chosen twice")
    empty = [] if is_all_measured else [channel for channel in chosen if channel not in measured]
    if empty == chosen:
        raise InputError(
            f"{path}: channels {some(chosen)} have no rows; these do: {some(in_order(measured))}"
        )
    if empty:
        notes.append(f"These channels have no rows, so their rate is 0: {some(empty)}.")
    return chosen


def _spelled_out(text: str, known: list[str]) -> list[str]:
    ends = re.fullmatch(r"\s*([0-9]{1,9})\s*-\s*([0-9]{1,9})\s*", text)
    if not ends or text in known:
        return [cells.name(text)]
    if not 0 < len(numbers := range(int(ends[1]), int(ends[2]) + 1)) <= MAX_CHANNELS:
        raise InputError(f"channels {shown(text)}: a range must rise, by less than {MAX_CHANNELS}")
    return [*map(str, numbers)]


def _ranges(ids: list[str]) -> str:
    runs: list[list[str]] = []
    for id in ids:
        if runs and id.isdecimal() and runs[-1][-1] == str(int(id) - 1):
            runs[-1].append(id)
        else:
            runs.append([id])
    return some([run[0] if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs])
