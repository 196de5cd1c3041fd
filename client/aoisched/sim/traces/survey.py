"""One pass over a trace, which sums up all rows and keeps only those that concern one node."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.costs import Floats
from aoisched.sim.files import InputError, Progress
from aoisched.sim.schema import MAX_CHANNELS
from aoisched.sim.traces import cells
from aoisched.sim.traces.reading import Reading
from aoisched.sim.traces.table import Row, Table

MISSED = -1.0
"""The rate of a packet that another receiver heard."""
_MOST_PAIRS = 500_000
_MOST_STREAMS = 4_096


class Node(NamedTuple):
    id: str
    """Empty in a table that names no receiver."""
    senders: int
    """The number of senders that the node ever hears."""
    quality: float
    """The mean rate of their rows. With a counter, the number of packets that it heard."""


class Rows(NamedTuple):
    """Rows as one array for each column. Names are numbered, and 0 stands for no name."""

    times: Floats
    senders: NDArray[np.int32]
    channels: NDArray[np.int16]
    rates: Floats
    signals: NDArray[np.float32]
    """NaN where there is none."""
    streams: NDArray[np.int16]
    """Which of its sender's counters a row belongs to."""

    @staticmethod
    def joined(parts: "list[Rows]") -> "Rows":
        return Rows._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Any) -> "Rows":
        return Rows._make(column[which] for column in self)

    def links(self) -> NDArray[np.int64]:
        return self.senders.astype(np.int64) << 16 | self.channels


def groups(keys: NDArray[Any]) -> list[NDArray[np.intp]]:
    """Groups the positions by their key, in the order of the keys."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


class _Numbers(dict[str, int]):
    def __missing__(self, name: str) -> int:
        return self.setdefault(name, len(self))


class Survey:
    def __init__(
        self, path: Path, node: str | None, reading: Reading, progress: Progress | None = None
    ) -> None:
        """Without a `node` it keeps the rows of the first, which is often the only one."""
        self.table, self.is_named = Table(path, reading), node is not None
        self._read(node, progress)

    def turn_to(self, node: str, progress: Progress | None) -> None:
        if node != self.node:
            if not self.table.path.is_file():
                raise InputError(f"{self.table.path} can be read only once, so name its node")
            self.table = Table(self.table.path, self.table.reading)
            self._read(node, progress)

    def take_rows(self) -> tuple[Rows, NDArray[np.int64]]:
        """Hands over the rows and their counters, if any. The survey then frees them."""
        *columns, counters = map(np.asarray, self._kept)
        del self._kept
        return Rows._make(columns), counters

    def _read(self, node: str | None, progress: Progress | None) -> None:
        self._kept: tuple[array[Any], ...] = tuple(map(array, "dihdfhq"))
        self.sender_numbers, self.channel_numbers = _Numbers({"": 0}), _Numbers({"": 0})
        # A count of rows and a sum of rates, by receiver and sender.
        self._pairs: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0, 0])
        with self.table.rows(progress) as rows:
            self._sum_up(rows, node)
        if not self._pairs:
            account = " ".join([str(self.table.columns), *self.table.notes()])
            raise InputError(f"{self.table.path} has no rows with a measurement. {account}")

    def _sum_up(self, rows: Iterator[Row], node: str | None) -> None:
        columns, pairs = self.table.columns, self._pairs
        self.has_counter = has_counter = "counter" in columns.places
        needs_others = has_counter and columns.receivers_overhear
        add_time, add_sender, add_channel, add_rate, add_signal, add_stream, add_counter = (
            column.append for column in self._kept
        )
        stream_numbers = _Numbers({"": 0})
        sender_numbers, channel_numbers = self.sender_numbers, self.channel_numbers
        first, last, channels, latest = math.inf, -math.inf, set[str](), dict[str, int]()
        own_channels = set[str]()
        for time, sender, receiver, channel, rate, counter, stream, signal in rows:
            first, last = time if time < first else first, time if time > last else last
            sums = pairs[receiver, sender]
            sums[0] += 1
            if rate > 0:
                sums[1] += rate
            if sums[0] == 1 or channel not in channels:
                channels.add(channel)
                self._check_size(channels)
                node = receiver if node is None else node
            if receiver == node or not receiver:
                own_channels.add(channel)
            else:
                # What another gateway heard was sent. Once is enough to know that.
                if not needs_others or rate <= 0 or latest.get(sender) == counter:
                    continue
                rate, signal, latest[sender] = MISSED, math.nan, counter
            if sender != node or not node:
                add_time(time)
                add_sender(sender_numbers[sender])
                add_channel(channel_numbers[channel])
                add_rate(rate)
                add_signal(signal)
                if (number := stream_numbers[stream]) > _MOST_STREAMS:
                    raise ValueError(f"the streams are past the limit of {_MOST_STREAMS:,}")
                add_stream(number)
                if has_counter:
                    add_counter(counter)
        self.node, self.first, self.last = node or "", first, last
        self.channel_ids = cells.in_order(channels)
        self.own_channel_ids = cells.in_order(own_channels)
        """The channels on which the node itself has rows."""

    def _check_size(self, channels: set[str]) -> None:
        if len(self._pairs) > _MOST_PAIRS or len(channels) > 16 * MAX_CHANNELS:
            raise InputError(
                f"{self.table.path} is past the limit of {_MOST_PAIRS:,} pairs of nodes "
                f"or {16 * MAX_CHANNELS:,} channels. {self.table.columns}"
            )

    def nodes(self) -> list[Node]:
        """The best connected first: by the senders that they hear, and then by how well."""
        heard = defaultdict(list)
        for (receiver, sender), (rows, total) in self._pairs.items():
            if total and sender not in ("", receiver):
                heard[receiver].append((rows, total))
        nodes = []
        for id, own in heard.items():
            rows, total = map(sum, zip(*own, strict=True))
            if id or len(heard) == 1:
                nodes.append(Node(id, len(own), total if self.has_counter else total / rows))
        return sorted(nodes, key=lambda node: (-node.senders, -node.quality, node.id))

    def senders_to_others(self) -> set[str]:
        """Returns the senders that also have rows with another receiver."""
        return {sender for receiver, sender in self._pairs if receiver not in (self.node, "")}
