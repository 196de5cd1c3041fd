"""A log's packets as they were sent: with a loss for each gap in a counter, and none twice."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.costs import Floats
from aoisched.sim.files import InputError, shown
from aoisched.sim.traces.cells import counted
from aoisched.sim.traces.numbering import NEAR, Numbered, Walk
from aoisched.sim.traces.survey import MISSED, Rows, groups
from aoisched.sim.traces.table import UNKNOWN, Table

_MOST_LOSSES = 20_000_000
_USUAL_BITS = 8, 12, 16, 32, 48
"""Those of 802.15.4, 802.11, and from 16 on of LoRaWAN."""
_ENOUGH_STEPS = 20
_PIECE_FRAMES = 1 << 14


class Counters:
    def __init__(self, table: Table, *, has_times: bool) -> None:
        self._table, self._has_times = table, has_times
        self._name = shown(table.columns.names[table.columns.places["counter"]])
        self._is_merged = "receiver" in table.columns.declined
        self._tally: Counter[str] = Counter()
        self.notes: list[str] = []

    def as_sent(self, rows: Rows, counters: NDArray[np.int64]) -> Rows:
        """`rows` are in the order of the file. Each link's come back in the order of sending."""
        if self._is_shared(rows, counters):
            return rows.take(rows.rates >= 0)
        self._bits = self._width(int(counters[rows.rates != 0].max(initial=0)))
        self._is_per_link = self._counts_each_link(rows, counters)
        parts: list[Rows] = []
        for own in groups(rows.links() if self._is_per_link else rows.senders):
            if (rows.rates[own] > 0).any():
                parts += self._sent(rows, counters, own)
            else:
                parts.append(rows.take(own[rows.rates[own] == 0]))
        self._explain()
        return Rows._make(map(np.concatenate, zip(*parts, strict=True)))

    def _is_shared(self, rows: Rows, counters: NDArray[np.int64]) -> bool:
        """A counter that runs on from one sender to the next numbers the log's rows."""
        if self._table.reading.counter_column or self._table.reading.counter_per:
            return False
        least = len(np.unique(rows.senders)) + 1
        for order in (slice(None), np.argsort(rows.times, kind="stable")):
            steps = np.diff(counters[order])[np.diff(rows.senders[order]) != 0]
            if len(steps) >= least and max(np.mean(steps > 0), np.mean(steps < 0)) > 0.99:
                break
        else:
            return False
        fault = f"{self._name} runs on from one sender to the next, so its gaps are not losses"
        if "success" not in self._table.columns.places:
            raise InputError(
                f"{self._table.path}: {fault}. Name each sender's own with --column counter=NAME"
            )
        del self._table.columns.places["counter"]
        self.notes.append(f"{fault}.")
        return True

    def _width(self, highest: int) -> int:
        if (bits := self._table.reading.counter_bits) and highest >> bits:
            raise InputError(
                f"{self._table.path}: {self._name} reaches {highest:,}, which is past {bits} bits"
            )
        least = max(highest.bit_length(), 16 * self._table.columns.is_lorawan)
        return bits or next(usual for usual in _USUAL_BITS if usual >= least)

    def _counts_each_link(self, rows: Rows, counters: NDArray[np.int64]) -> bool:
        """If so, more of its steps are by 1 within a link than within a sender."""
        if per := self._table.reading.counter_per:
            return per == "link"
        if self._table.columns.is_lorawan or not rows.channels.all():
            return False
        by_sender, by_link = (
            sum(np.count_nonzero(abs(np.diff(counters[own])) == 1) for own in groups(keys))
            for keys in (rows.senders, rows.links())
        )
        return bool(by_link > by_sender)

    def _sent(
        self, rows: Rows, counters: NDArray[np.int64], own: NDArray[np.intp]
    ) -> Iterator[Rows]:
        """The packets of one counter, in pieces, which keeps the arrays in between small."""
        own, numbers, is_loose, runs = self._numbered(rows, counters, own)
        times = np.sort(rows.times[own])
        starts = np.append(0, np.flatnonzero(np.diff(numbers)) + 1)[::_PIECE_FRAMES].tolist()
        for start, stop in pairwise([*starts, len(own)]):
            # With the row after the piece, as a gap may lie before that.
            reach = np.minimum(np.arange(start, stop + 1), len(own) - 1)
            piece = rows.take(own[start:stop])._replace(times=times[start:stop])
            found = Numbered(numbers[reach], is_loose[start:stop], runs[reach])
            yield self._filled(piece, found, np.diff(times[reach]))

    def _numbered(
        self, rows: Rows, counters: NDArray[np.int64], own: NDArray[np.intp]
    ) -> tuple[NDArray[Any], ...]:
        """The places of the rows, and their `Numbered`, in the order of sending."""
        if _falls(counters[own]):  # The newest come first.
            own = own[::-1]
        times = None
        if self._has_times:
            own = own[np.argsort(rows.times[own], kind="stable")]
            times = rows.times[own]
        is_intact = rows.rates[own] != 0
        found = Walk(counters[own], is_intact, times, 1 << self._bits, self._tally).through()
        order = np.lexsort((found.is_loose, found.numbers))
        # A run that only other receivers heard may have been meant for them alone.
        is_heard = np.bincount(found.runs, rows.rates[own] != MISSED) > 0
        order = order[is_heard[found.runs][order]]
        return tuple(column[order] for column in (own, *found))

    def _filled(self, rows: Rows, found: Numbered, durations: Floats) -> Rows:
        """The rows of one number are a frame. Numbers and runs reach one row further."""
        is_own, is_loose, steps = rows.rates != MISSED, found.is_loose, np.diff(found.numbers)
        is_first = np.append(True, steps[:-1] > 0)
        frames = is_first.cumsum() - 1
        is_here = np.bincount(frames, is_own & ~is_loose)[frames] > 0
        is_missed = is_first & ~is_here & ~is_loose
        is_kept = is_missed | (is_own & (rows.rates != UNKNOWN))

        # A failure is a try of its own, unless it is another gateway's view of the same one.
        copies = np.flatnonzero((rows.rates >= (0 if self._is_merged else 1)) & ~is_loose)
        copies = copies[np.argsort(-rows.rates[copies], kind="stable")]
        once = np.unique(frames[copies] << 16 | rows.channels[copies], return_index=True)[1]
        is_kept[copies] = False
        is_kept[copies[once]] = True

        # A loose row is one of the packets in the gap after it.
        steps[np.diff(found.runs) > 0] = 0
        listed = np.bincount(frames, is_loose & is_own).astype(np.int64)[frames]
        gaps = np.maximum(steps - 1 - listed, 0)
        self._count(gaps, steps[steps > 0], int(is_missed.sum()), len(copies) - len(once))

        counts = is_kept + gaps
        sources = np.repeat(np.arange(len(counts)), counts)
        # 0 for a row itself, and 1, 2, … for the losses after it.
        places = np.arange(len(sources)) - (counts.cumsum() - gaps - 1)[sources]
        sent, is_gap = rows.take(sources), places > 0
        sent.times[:] += places * (durations / (gaps + 1))[sources]
        sent.rates[is_gap | (sent.rates < 0)] = 0
        if not self._is_per_link:
            sent.channels[is_gap] = 0
        return sent

    def _count(
        self, gaps: NDArray[np.int64], steps: NDArray[np.int64], missed: int, repeats: int
    ) -> None:
        tally = self._tally
        tally.update(lost=int(gaps.sum()), missed=missed, repeats=repeats)
        tally.update(steps=len(steps), ones=int(np.count_nonzero(steps == 1)))
        tally["longest"] = max(tally["longest"], int(gaps.max()))
        if tally["lost"] > _MOST_LOSSES:
            raise InputError(
                f"{self._table.path}: the gaps in {self._name} are past the limit of "
                f"{_MOST_LOSSES:,} losses. If it does not count packets, "
                "choose another with --column counter=NAME, or none"
            )

    def _explain(self) -> None:
        tally, whose = self._tally, "link" if self._is_per_link else "sender"
        gaps = "It has no gaps"
        if lost := tally["lost"]:
            gaps = f"Its gaps are {counted(lost, 'loss', 'losses')}"
            gaps += f", up to {tally['longest']:,} in a row" * (lost > 1)
        self.notes.append(f"{self._name} is taken to count each {whose}'s packets. {gaps}.")
        for kind, one, many, note in (
            ("wraps", "time", "", f"It wraps {{}}, at {self._bits} bits."),
            ("restarts", "time", "", "It restarts or jumps {}. No loss is counted there."),
            ("strays", "packet has", "packets have", "{} a stray counter, which is passed over."),
            ("repeats", "duplicate is", "duplicates are", "{} left out."),
            ("missed", "packet", "", "Lost here too: {} that only other receivers heard."),
        ):
            if tally[kind]:
                self.notes.append(note.format(counted(tally[kind], one, many)))
        if tally["steps"] >= _ENOUGH_STEPS and not tally["ones"]:
            self.notes.append("It never rises by just 1, so it may count something else.")


def _falls(counters: NDArray[np.int64]) -> bool:
    steps = np.diff(counters)
    return bool(np.sign(steps[abs(steps) <= NEAR]).sum() < 0)
