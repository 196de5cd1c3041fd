"""One pass over a trace, which sums up all rows and keeps only those of one node."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from aoisched.sim.files import InputError, Progress, shown
from aoisched.sim.schema import MAX_CHANNELS
from aoisched.sim.traces.table import Table

_MOST_PAIRS = 500_000


class Node(NamedTuple):
    id: str
    """Empty in a table that names no receiver."""
    senders: int
    """Those that it ever hears."""
    mean_rate: float
    """Over their rows."""


class Kept:
    """Rows in columns, with names as numbers. 0 stands for all."""

    def __init__(self) -> None:
        self.times, self.rates = array("d"), array("d")
        self.senders, self.channels = array("i"), array("h")
        self.sender_numbers, self.channel_numbers = {"": 0}, {"": 0}

    def add(self, time: float, sender: str, channel: str, rate: float) -> None:
        self.times.append(time)
        self.rates.append(rate)
        self.senders.append(self.sender_numbers.setdefault(sender, len(self.sender_numbers)))
        self.channels.append(self.channel_numbers.setdefault(channel, len(self.channel_numbers)))


class Survey:
    def __init__(self, path: Path, node: str | None, progress: Progress | None = None) -> None:
        self.table, self.node, self.kept = Table(path), node, Kept()
        # A count of rows and a sum of rates, by receiver and sender.
        self._pairs: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0, 0])
        first, last, channels = math.inf, -math.inf, set[str]()
        for time, sender, receiver, channel, rate in self.table.rows(progress):
            first, last = time if time < first else first, time if time > last else last
            sums = self._pairs[receiver, sender]
            sums[0] += 1
            sums[1] += rate
            if sums[0] == 1 or channel not in channels:
                channels.add(channel)
                self._check_size(channels)
            if node is not None and receiver in (node, "") and (sender != node or not node):
                self.kept.add(time, sender, channel, rate)
        if not channels:
            raise InputError(f"{path} has no rows with a measurement")
        self.first, self.last, self.channel_ids = first, last, in_order(channels)

    def _check_size(self, channels: set[str]) -> None:
        if len(self._pairs) > _MOST_PAIRS or len(channels) > 16 * MAX_CHANNELS:
            raise InputError(
                f"{self.table.path} is past the limit of {_MOST_PAIRS:,} pairs of nodes "
                f"or {16 * MAX_CHANNELS:,} channels"
            )

    def nodes(self) -> list[Node]:
        """The best connected first: by the senders that they hear, and then by how well."""
        heard = defaultdict(list)
        for (receiver, sender), (rows, total) in self._pairs.items():
            if total and sender not in ("", receiver):
                heard[receiver].append((rows, total))
        nodes = [
            Node(id, len(own), sum(total for _, total in own) / sum(rows for rows, _ in own))
            for id, own in heard.items()
            if id or len(heard) == 1
        ]
        return sorted(nodes, key=lambda node: (-node.senders, -node.mean_rate, node.id))


def in_order(names: Iterable[str]) -> list[str]:
    return sorted(set(names) - {""}, key=lambda name: (len(name), name))


def some(names: list[str], most: int = 20) -> str:
    listed = ", ".join(shown(name)[1:].removesuffix("'") for name in names[:most])
    return listed + (f" and {len(names) - most:,} more" if len(names) > most else "")
