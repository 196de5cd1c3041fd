"""What one node of a trace hears, with an account of what was read."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.costs import Floats
from aoisched.sim.files import InputError, Progress, shown
from aoisched.sim.schema import MAX_CHANNELS, MAX_USERS
from aoisched.sim.traces import cells
from aoisched.sim.traces.cells import counted, in_order, some
from aoisched.sim.traces.packets import in_order_of_time, packets_of
from aoisched.sim.traces.reading import Reading
from aoisched.sim.traces.span import Span
from aoisched.sim.traces.survey import Rows, Survey

ALL = -1
_LEFT_OUT = -2
_ONLY_CHANNEL = "1"


@dataclass(frozen=True, eq=False)
class Trace:
    """A replay's rows, as one array for each column.

    The rows are in the order of time, and borrowed rows follow the logged ones.
    """

    node: str
    user_ids: list[str]
    channel_ids: list[str]
    moments: Floats
    """From 0 at the start of the trace to 1 at its end."""
    channels: NDArray[np.int32]
    users: NDArray[np.int32]
    """`channels` and `users` are positions in the lists of ids, or ALL."""
    rates: Floats
    has_packets: bool
    """Whether a row is one packet, with a rate of 0 or 1."""
    summary: str
    notes: list[str]
    columns: str = ""
    """Says which columns of the file were used, and which were ignored."""
    borrowed: int = 0
    """How many rows are copies, for links that have none of their own."""
    signals: NDArray[np.float32] | None = None
    """Each packet's signal strength or NaN, if the log has any."""

    @property
    def is_all_or_nothing(self) -> bool:
        return bool(np.isin(self.rates, (0, 1)).all())

    @property
    def logged(self) -> slice:
        """The rows that are not borrowed."""
        return slice(len(self.rates) - self.borrowed)

    def links(self) -> NDArray[np.int32]:
        """Each row's place in a table of (1 + M, 1 + N), whose first entries stand for all."""
        return (self.channels + 1) * (len(self.user_ids) + 1) + self.users + 1

    def packet_counts(self) -> NDArray[np.intp]:
        """Returns the number of packets of each link that has any."""
        counts = np.bincount(self.links()[self.logged])
        return counts[counts > 0]

    def measured(self) -> NDArray[np.bool_]:
        """Whether a link has any row, (M, N)."""
        has = np.zeros((len(self.channel_ids) + 1, len(self.user_ids) + 1), np.bool_)
        has.flat[self.links()[self.logged]] = True
        return np.asarray(has[1:, 1:] | has[:1, 1:] | has[1:, :1] | has[:1, :1])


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
    survey = Survey(path, node if node is None else _named(node), reading or Reading(), progress)
    return trace_of(survey, channels, listed_users, progress)


def trace_of(
    survey: Survey,
    channels: Sequence[str] | None = None,
    listed_users: Collection[str] = (),
    progress: Progress | None = None,
) -> Trace:
    path, nodes = survey.table.path, [node.id for node in survey.nodes()]
    if not nodes:
        hint = " If another value means success, pass --success-value." * survey.table.has_packets
        raise InputError(f"{path}: no sender is ever heard. {survey.table.columns}{hint}")
    if not survey.is_named:
        survey.turn_to(nodes[0], progress)
    table, node = survey.table, survey.node
    notes = table.notes()
    notes += _similar_name_notes([*survey.sender_numbers, *nodes]) + _similar_name_notes(
        survey.channel_ids
    )
    if table.has_packets:
        rows = packets_of(survey, notes)
    else:
        rows = in_order_of_time(survey.take_rows()[0])
    if not rows.senders[rows.rates > 0].any():
        hint = f"nodes that do: {some(in_order(nodes), 60)}"
        raise InputError(f"{path}: node {shown(node)} hears nobody; {hint}")

    channel_ids = _chosen_channels(survey, rows, channels, notes)
    bands = _positions(survey.channel_numbers, channel_ids)[rows.channels]
    heard = set(np.unique(rows.senders[(rows.rates > 0) & (bands != _LEFT_OUT)]).tolist())
    numbers = survey.sender_numbers
    user_ids = in_order(id for id in numbers if numbers[id] in heard or id in listed_users)
    if not user_ids:
        raise InputError(f"{path}: node {shown(node)} hears nobody on channels {some(channel_ids)}")
    if len(user_ids) > MAX_USERS or len(channel_ids) > MAX_CHANNELS:
        raise InputError(
            f"{path}: past the limit of {MAX_USERS} users or {MAX_CHANNELS} channels. "
            f"{table.columns}"
        )
    if unheard := in_order(set(numbers) - set(user_ids)):
        notes.append(f"Left out, as they are never heard on these channels: {some(unheard)}.")

    users = _positions(numbers, user_ids)[rows.senders]
    is_played = (users != _LEFT_OUT) & (bands != _LEFT_OUT)
    played = slice(None) if is_played.all() else is_played
    span = Span(survey, moments := rows.times[played])
    moments -= span.start
    moments /= (span.stop - span.start) or 1
    where = f", node {node}" + " (the best connected)" * (not survey.is_named) if node else ""
    members = f"{counted(len(user_ids), 'user')} on channel{'s' * (len(channel_ids) > 1)}"
    summary = f"{path.name}{where}: {members} {_ranges(channel_ids)}; {span}"
    columns = moments, bands[played], users[played], rows.rates[played]
    account = summary, notes + span.notes, str(table.columns)
    trace = Trace(node, user_ids, channel_ids, *columns, table.has_packets, *account)
    if table.has_packets and not np.isnan(signals := rows.signals[played]).all():
        trace = replace(trace, signals=signals)
    return (
        _with_borrowed(trace)
        if table.has_packets and table.reading.unmeasured == "borrowed"
        else trace
    )


def _with_borrowed(trace: Trace) -> Trace:
    """Each user that lacks a link has its packets again, as rows that stand for all channels."""
    lent = np.flatnonzero(np.isin(trace.users, np.nonzero(~trace.measured())[1]))
    return replace(
        trace,
        moments=np.append(trace.moments, trace.moments[lent]),
        channels=np.append(trace.channels, np.full(len(lent), ALL, np.int32)),
        users=np.append(trace.users, trace.users[lent]),
        rates=np.append(trace.rates, trace.rates[lent]),
        borrowed=len(lent),
        signals=None if trace.signals is None else np.append(trace.signals, trace.signals[lent]),
    )


def _similar_name_notes(names: Iterable[str]) -> list[str]:
    alike = defaultdict(list)
    for name in in_order(names):
        folded = unicodedata.normalize("NFKC", name).casefold()
        alike["".join(filter(str.isprintable, folded))].append(name)
    if not (twins := [own for own in alike.values() if len(own) > 1]):
        return []
    # Spelled out, or the two would look the same.
    pairs = "; ".join(" and ".join(map(ascii, own[:3])) for own in twins[:5])
    rest = f"; and {len(twins) - 5:,} more" if len(twins) > 5 else ""
    return [f"Names that differ only in case or Unicode spelling are kept apart: {pairs}{rest}."]


def _named(text: str) -> str:
    try:
        return cells.name(text)
    except ValueError as error:
        raise InputError(str(error)) from None


def _positions(numbers: dict[str, int], ids: list[str]) -> NDArray[np.int32]:
    positions = {"": ALL} | {id: position for position, id in enumerate(ids)}
    return np.array([positions.get(name, _LEFT_OUT) for name in numbers], dtype=np.int32)


def _chosen_channels(
    survey: Survey, rows: Rows, wanted: Sequence[str] | None, notes: list[str]
) -> list[str]:
    path, measured = survey.table.path, survey.channel_numbers
    listed = survey.table.header.get("channels")
    names = map(str, listed) if isinstance(listed, list) else []
    known = in_order([*survey.channel_ids, *(_named(n) for n in names if n.isprintable())])
    is_all_measured = not rows.channels.all()
    if wanted is None or [*wanted] == ["all"]:
        if not (chosen := known if is_all_measured else survey.channel_ids):
            notes.append("No channel is named, so there is one. With --channels, all fare alike.")
            chosen = [_ONLY_CHANNEL]
        elif survey.table.has_packets and (own := survey.own_channel_ids):
            if others := in_order(set(survey.channel_ids) - set(own)):
                notes.append(
                    f"Left out, as only other receivers use them: channels {some(others)}. "
                    "--channels can name them."
                )
            chosen = [channel for channel in chosen if channel not in others]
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
    if empty and survey.table.reading.unmeasured == "lost":
        notes.append(f"These channels have no rows, so their rate is 0: {some(empty)}.")
    return chosen


def _spelled_out(text: str, known: list[str]) -> list[str]:
    ends = re.fullmatch(r"\s*([0-9]{1,9})\s*-\s*([0-9]{1,9})\s*", text)
    if not ends or text in known:
        return [_named(text)]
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
