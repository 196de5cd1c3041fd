"""Reconstructs the packets that were sent: adds a loss for each gap, and drops duplicates."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.costs import Floats
from aoisched.sim.files import InputError, shown
from aoisched.sim.traces.cells import counted, some
from aoisched.sim.traces.numbering import NEAR, Numbered, Unwrapper
from aoisched.sim.traces.survey import MISSED, Rows, Survey, groups
from aoisched.sim.traces.table import UNKNOWN

MOST_LOSSES = 20_000_000
_USUAL_BITS = 8, 12, 16, 32, 48
"""The counters' widths in 802.15.4 (8), 802.11 (12) and LoRaWAN (16 and more)."""
_ENOUGH_STEPS = 20
_MOST_INTERLEAVED = 4
_PIECE_FRAMES = 1 << 14


class Counters:
    def __init__(self, survey: Survey) -> None:
        self._table = table = survey.table
        self._senders, self._has_times = (
            [*survey.sender_numbers],
            "order" not in table.kinds_of_time,
        )
        self._period, place = table.reading.send_period, table.columns.places.get("counter")
        self._name = "The send period" if place is None else shown(table.columns.names[place])
        self._interleaved: set[str] = set()
        """The senders that seem to have several counters."""
        self._is_merged = "receiver" in table.columns.declined
        self._tally: Counter[str] = Counter()
        self.notes: list[str] = []

    def as_sent(self, rows: Rows, counters: NDArray[np.int64]) -> Rows:
        """Takes rows in file order, and returns each link's packets in sending order."""
        if self._period:
            counters = self._periods_elapsed(rows, self._period)
        elif self._is_shared(rows, counters):
            return rows.take(rows.rates >= 0)
        highest = 0 if self._period else int(counters[rows.rates != 0].max(initial=0))
        self._bits = self._least_bits = self._width(highest)
        if not (self._table.reading.counter_bits or self._table.columns.is_lorawan):
            self._least_bits = max(highest.bit_length(), 6)
        self._is_per_link = self._counts_each_link(rows, counters)
        parts: list[Rows] = []
        for own in groups(_owners(rows, per_link=self._is_per_link)):
            if (rows.rates[own] > 0).any():
                parts += self._sent(rows, counters, own)
            else:
                parts.append(rows.take(own[rows.rates[own] == 0]))
        self._explain()
        return Rows.joined(parts)

    def _periods_elapsed(self, rows: Rows, period: float) -> NDArray[np.int64]:
        """Derives a counter from the times. Rounding each interval allows for clock drift."""
        if not self._has_times or np.ptp(rows.times) > period * 2**40:
            raise InputError(f"{self._table.path}: its times do not fit --send-period {period:g}")
        counters, every = np.zeros(len(rows.times), np.int64), []
        for group in groups(_owners(rows, per_link=self._table.reading.counter_per == "link")):
            own = group[np.argsort(rows.times[group], kind="stable")]
            every.append(periods := np.diff(rows.times[own]) / period)
            counters[own[1:]] = np.rint(periods).cumsum()
        periods = np.concatenate(every)
        periods = periods[periods > 0]
        is_off = abs(periods - np.maximum(np.rint(periods), 1)) > 0.25
        if len(periods) and (is_off.mean() > 0.2 or periods.min() > 1.5):
            self.notes.append(
                f"The times do not fit --send-period {period:g}: in the log's own unit, the median "
                f"interval is {np.median(periods) * period:.4g}."
            )
        return counters

    def _is_shared(self, rows: Rows, counters: NDArray[np.int64]) -> bool:
        """Whether the counter runs on across senders, and so only numbers the log's rows."""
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
        """Whether each link has its own counter: more steps are by 1 per link than per sender."""
        if per := self._table.reading.counter_per:
            return per == "link"
        if self._period or self._table.columns.is_lorawan or not rows.channels.all():
            return False
        by_sender, by_link = (
            sum(np.count_nonzero(abs(np.diff(counters[own])) == 1) for own in groups(keys))
            for keys in (_owners(rows, per_link=False), _owners(rows, per_link=True))
        )
        return bool(by_link > by_sender)

    def _sent(
        self, rows: Rows, counters: NDArray[np.int64], own: NDArray[np.intp]
    ) -> Iterator[Rows]:
        """The packets of one counter, in pieces, which keeps the arrays in between small."""
        own, numbers, is_unnumbered, runs = self._numbered(rows, counters, own)
        times = np.sort(rows.times[own])
        starts = np.append(0, np.flatnonzero(np.diff(numbers)) + 1)[::_PIECE_FRAMES].tolist()
        for start, stop in pairwise([*starts, len(own)]):
            # With the row after the piece, as a gap may lie before that.
            reach = np.minimum(np.arange(start, stop + 1), len(own) - 1)
            piece = rows.take(own[start:stop])._replace(times=times[start:stop])
            found = Numbered(numbers[reach], is_unnumbered[start:stop], runs[reach])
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
        if self._period:
            return own, counters[own], np.zeros(len(own), np.bool_), np.zeros(len(own), np.intp)
        if _is_interleaved(counters[own[is_intact]]):
            self._interleaved.add(self._senders[rows.senders[own[0]]])
        moduli = 1 << self._bits, 1 << self._least_bits
        found = Unwrapper(counters[own], is_intact, times, *moduli, self._tally).unwrap()
        order = np.lexsort((found.is_unnumbered, found.numbers))
        # A run that only other receivers heard may have been meant for them alone.
        is_heard = np.bincount(found.runs, rows.rates[own] != MISSED) > 0
        order = order[is_heard[found.runs][order]]
        return tuple(column[order] for column in (own, *found))

    def _filled(self, rows: Rows, found: Numbered, durations: Floats) -> Rows:
        """Adds the losses and drops the duplicates of one piece.

        Rows with the same number are one frame. `found.numbers` and `found.runs` include the first
        row of the next piece.
        """
        is_own, is_unnumbered, steps = (
            rows.rates != MISSED,
            found.is_unnumbered,
            np.diff(found.numbers),
        )
        is_first = np.append(True, steps[:-1] > 0)
        frames = is_first.cumsum() - 1
        is_here = np.bincount(frames, is_own & ~is_unnumbered)[frames] > 0
        is_missed = is_first & ~is_here & ~is_unnumbered
        is_kept = is_missed | (is_own & (rows.rates != UNKNOWN))

        # A failure is a try of its own, unless it is another gateway's view of the same one.
        copies = np.flatnonzero((rows.rates >= (0 if self._is_merged else 1)) & ~is_unnumbered)
        copies = copies[np.argsort(-rows.rates[copies], kind="stable")]
        once = np.unique(frames[copies] << 16 | rows.channels[copies], return_index=True)[1]
        is_kept[copies] = False
        is_kept[copies[once]] = True

        # An unnumbered row is one of the packets in the gap after it.
        steps[np.diff(found.runs) > 0] = 0
        listed = np.bincount(frames, is_unnumbered & is_own).astype(np.int64)[frames]
        gaps = np.maximum(steps - 1 - listed, 0)
        self._count(gaps, steps[steps > 0], int(is_missed.sum()), len(copies) - len(once))

        counts = is_kept + gaps
        sources = np.repeat(np.arange(len(counts)), counts)
        # 0 for a row itself, and 1, 2, … for the losses after it.
        places = np.arange(len(sources)) - (counts.cumsum() - gaps - 1)[sources]
        sent, is_gap = rows.take(sources), places > 0
        sent.times[:] += places * (durations / (gaps + 1))[sources]
        sent.rates[is_gap | (sent.rates < 0)] = 0
        sent.signals[is_gap] = np.nan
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
        if tally["lost"] > MOST_LOSSES:
            raise InputError(
                f"{self._table.path}: the gaps are past the limit of {MOST_LOSSES:,} losses. "
                + (
                    "Give --send-period in the log's own unit of time"
                    if self._period
                    else f"If {self._name} does not count packets, "
                    "choose another with --column counter=NAME, or none"
                )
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
            (
                "narrower",
                "restart",
                "",
                f"By the times, {{}} may be a wrap at {self._least_bits} bits. "
                f"If the counter is that short, pass --counter-bits {self._least_bits}.",
            ),
            (
                "pauses",
                "silence is",
                "silences are",
                "{} far longer than the counter's gap. The sender is taken to have paused, "
                "but whole wraps may be lost. To go by the times alone, pass --send-period.",
            ),
            ("strays", "packet has", "packets have", "{} a stray counter, which is passed over."),
            ("repeats", "duplicate is", "duplicates are", "{} left out."),
            ("missed", "packet", "", "Lost here too: {} that only other receivers heard."),
        ):
            if tally[kind]:
                self.notes.append(note.format(counted(tally[kind], one, many)))
        if self._interleaved:
            self.notes.append(
                f"Two or more counters seem to take turns under one name, so the losses are wrong "
                f"for: {some(sorted(self._interleaved), 8)}. Name a column that tells them apart, "
                "with --column sender=NAME for devices or --column stream=NAME for traffic classes."
            )
        elif tally["steps"] >= _ENOUGH_STEPS and not tally["ones"] and not self._period:
            self.notes.append("It never rises by just 1, so it may count something else.")


def _owners(rows: Rows, *, per_link: bool) -> NDArray[np.int64]:
    """A key for each row, which is the same for the rows of one counter."""
    return (rows.links() if per_link else rows.senders.astype(np.int64)) << 16 | rows.streams


def _is_interleaved(counters: NDArray[np.int64]) -> bool:
    """Whether two jumps in a row each land just past where an earlier jump left off.

    After a single stray value, only one jump does so.
    """
    counters = counters[counters >= 0]
    jumps = np.flatnonzero(abs(np.diff(counters)) > NEAR)
    left, landed = counters[jumps], counters[jumps + 1]
    resumes = np.zeros(len(jumps), np.bool_)
    for back in range(1, _MOST_INTERLEAVED):
        steps = landed[back:] - left[:-back]
        resumes[back:] |= (steps > 0) & (steps <= NEAR // 4)
    return bool(np.count_nonzero(resumes[1:] & resumes[:-1]) > len(jumps) / 5)


def _falls(counters: NDArray[np.int64]) -> bool:
    steps = np.diff(counters)
    return bool(np.sign(steps[abs(steps) <= NEAR]).sum() < 0)
