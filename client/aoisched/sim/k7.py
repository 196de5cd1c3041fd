"""Reads a K7 connectivity trace: a JSON line, then CSV rows of measured delivery ratios.

trace = read_k7(Path("grenoble.k7.gz"), node="5", channels=["11", "16"])
"""

import csv
import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aoisched.sim.costs import Floats
from aoisched.sim.files import InputError, read_text, shown
from aoisched.sim.schema import MAX_CHANNELS, MAX_USERS

_MOST_BYTES = 256 << 20
_COLUMNS = ("datetime", "src", "dst", "channel", "pdr")
_WHOLE_NUMBER = re.compile(r"0*([0-9]+)(\.0*)?")
_ALL = slice(None)


class Measurement(NamedTuple):
    moment: float
    """From 0 at the start of the trace to 1 at its end."""
    channel: int | slice
    user: int | slice
    rate: float


@dataclass(frozen=True)
class Trace:
    """What one node hears."""

    user_ids: list[str]
    channel_ids: list[str]
    first_rates: Floats
    """(M, N): each link's first measurement, or 0 if it has none."""
    measurements: list[Measurement]


class _Row(NamedTuple):
    time: float
    sender: str
    receiver: str
    channel: str
    rate: float


def read_k7(path: Path, node: str, channels: Sequence[str] | None = None) -> Trace:
    """`node` is the access point, and the nodes that it hears are its users."""
    first_line, _, table = read_text(path, _MOST_BYTES).lstrip().partition("\n")
    header = _header(path, first_line)
    node = _name(node)
    rows, receivers, seen, first, last = [], set(), set(), math.inf, -math.inf
    for row in _rows(path, table):
        receivers.add(row.receiver)
        seen.add(row.channel)
        first, last = min(first, row.time), max(last, row.time)
        if row.receiver in (node, "") and row.sender != node:
            rows.append(row)
    rows.sort(key=lambda row: row.time)

    user_ids = _in_order({row.sender for row in rows})
    if not user_ids:
        hint = f"; nodes that do: {_some(_in_order(receivers))}" if receivers - {""} else ""
        raise InputError(f"{path}: node {shown(node)} hears nobody{hint}")
    listed = header.get("channels")
    if isinstance(listed, list):
        seen.update(_name(str(channel)) for channel in listed if str(channel).isprintable())
    channel_ids = _chosen_channels(path, _in_order(seen), channels)
    if len(user_ids) > MAX_USERS or len(channel_ids) > MAX_CHANNELS:
        raise InputError(f"{path}: past the limit of {MAX_USERS} users or {MAX_CHANNELS} channels")

    start = _header_time(path, header, "start_date", first)
    stop = _header_time(path, header, "stop_date", last)
    if stop <= start or stop < first or last < start:
        start, stop = first, last
    users: dict[str, int | slice] = {"": _ALL, **{id: n for n, id in enumerate(user_ids)}}
    places: dict[str, int | slice] = {"": _ALL, **{id: m for m, id in enumerate(channel_ids)}}
    span = (stop - start) or 1
    measurements = [
        Measurement((row.time - start) / span, places[row.channel], users[row.sender], row.rate)
        for row in rows
        if row.channel in places
    ]
    first_rates = np.zeros((len(channel_ids), len(user_ids)))
    for measurement in reversed(measurements):
        first_rates[measurement.channel, measurement.user] = measurement.rate
    return Trace(user_ids, channel_ids, first_rates, measurements)


def _header(path: Path, line: str) -> dict[str, Any]:
    try:
        header = json.loads(line)
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict):
        raise InputError(f"{path}, line 1: a K7 trace begins with a JSON object, not {shown(line)}")
    return header


def _header_time(path: Path, header: dict[str, Any], key: str, default: float) -> float:
    if header.get(key) in (None, "null", ""):
        return default
    try:
        return _time(str(header[key]))
    except ValueError as error:
        raise InputError(f"{path}, line 1: {key}: {error}") from None


def _rows(path: Path, table: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(table), skipinitialspace=True)
    filled = (cells for cells in reader if any(map(str.strip, cells)))
    try:
        names = [name.strip().lower() for name in next(filled, [])]
        if missing := [name for name in _COLUMNS if name not in names]:
            raise ValueError(f"the comma-separated columns lack {', '.join(missing)}")
        columns = [names.index(name) for name in _COLUMNS]
        least = max(columns) + 1
        for cells in filled:
            if len(cells) < least or (len(cells) > len(names) and any(cells[len(names) :])):
                raise ValueError(f"{len(cells)} values for {len(names)} columns")
            time, sender, receiver, channel, rate = [cells[column] for column in columns]
            yield _Row(_time(time), _name(sender), _name(receiver), _name(channel), _rate(rate))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num + 1}: {error}") from None


def _time(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise ValueError(f"{shown(text)} is not a date like 2018-01-11T16:32:22") from None


def _rate(text: str) -> float:
    try:
        rate = float(text)
    except ValueError:
        rate = math.nan
    if not 0 <= rate <= 1:
        raise ValueError(f"pdr is {shown(text)}; it must be a number from 0 to 1")
    return rate


def _name(text: str) -> str:
    """A node or a channel. Tables with gaps are often saved with 11.0 for 11."""
    text = text.strip()
    if text.lower() in ("null", "none", "nan"):
        return ""
    number = _WHOLE_NUMBER.fullmatch(text) if len(text) < 20 else None
    return number[1] if number else text


def _in_order(names: set[str]) -> list[str]:
    return sorted(names - {""}, key=lambda name: (len(name), name))


def _some(names: list[str]) -> str:
    return ", ".join(shown(name).strip("'") for name in names[:60]) + ", ..." * (len(names) > 60)


def _chosen_channels(path: Path, present: list[str], wanted: Sequence[str] | None) -> list[str]:
    if wanted is None:
        if not present:
            raise InputError(f"{path} names no channel; list the channels to use")
        return present
    chosen = [_name(channel) for channel in wanted]
    for position, channel in enumerate(chosen):
        if not channel or (present and channel not in present):
            raise InputError(f"{path} has no channel {shown(channel)}; it has {_some(present)}")
        if channel in chosen[:position]:
            raise InputError(f"channel {shown(channel)} of {path} is chosen twice")
    return chosen
