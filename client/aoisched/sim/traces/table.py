"""A trace's rows, read one at a time."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from aoisched.sim.files import InputError, Progress, opened, shown
from aoisched.sim.traces import cells, times
from aoisched.sim.traces.cells import NO_COUNTER
from aoisched.sim.traces.column_checks import column_warnings
from aoisched.sim.traces.columns import Columns
from aoisched.sim.traces.delimited import Delimited, find_heading
from aoisched.sim.traces.json_lines import JsonLines, has_json, starts_as_json
from aoisched.sim.traces.reading import DateOrder, Reading

Row = tuple[float, str, str, str, float, int, str, float]
"""The time, sender, receiver, channel, success rate, counter, stream and signal strength."""
UNKNOWN = -2.0
"""The rate of a packet that has a counter and no outcome."""

_MOST_BYTES = 256 << 20
_BLOCK = 1 << 15
_LONGEST_LINE = 1 << 20
_ONLY_SENDER = "1"
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")


class Table:
    """Reads one file. Its attributes are complete once `rows` has been read to the end."""

    columns: Columns

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.reading = path, reading
        self.header: dict[str, Any] = {}
        """The JSON line of a K7 file."""
        self.kinds_of_time: set[str] = set()
        """The kinds that `times.moment` found, or "order" if the file has no times."""
        self.date_order = reading.date_order
        self.row_faults: Counter[str] = Counter()
        """The number of rows with each kind of fault."""
        self._omits_zeros = False

    @property
    def has_packets(self) -> bool:
        return "pdr" not in self.columns.places

    def notes(self) -> list[str]:
        odd = self.row_faults.items()
        counts = [f"{cells.counted(n, 'row has', 'rows have')} {what}." for what, n in odd]
        return [*column_warnings(self.columns), *counts]

    @contextmanager
    def rows(self, progress: Progress | None = None) -> Iterator[Iterator[Row]]:
        """The columns are known as soon as this is entered."""
        with self._records(progress) as records:
            yield self._until_summary(self._parsed(records))

    def _until_summary(self, rows: Iterator[Row]) -> Iterator[Row]:
        try:
            yield from rows
        except ValueError:
            source = self._cells
            if not isinstance(source, Delimited) or not (count := source.summary_rows()):
                raise
            self.row_faults[f"the look of a summary, so reading ends at line {source.line}"] = count

    @contextmanager
    def _records(self, progress: Progress | None) -> Iterator[Iterator[Sequence[str]]]:
        with opened(self.path, _MOST_BYTES, errors="replace") as (text, how_far):
            blocks = _blocks(text, lambda: progress and progress(*how_far()))
            self._cells = source = self._source("".join(islice(blocks, 2)), blocks)
            try:
                if isinstance(source, Delimited):
                    self.header, self.columns = source.header(), source.columns
                else:
                    self.columns = source.look(self.reading)
                    self._omits_zeros = self.columns.is_lorawan
                if fault := self.columns.fault:
                    raise ValueError(fault)
                roles = "time", "date", "sender", "receiver", "channel", "counter", "stream"
                outcome = "success" if self.has_packets else "pdr"
                places = [self.columns.places.get(role, -1) for role in (*roles, "signal", outcome)]
                yield source.records(places)
            except (ValueError, RecursionError) as error:
                cause = error if isinstance(error, ValueError) else "the JSON is nested too deeply"
                raise InputError(f"{self.path}, line {max(source.line, 1)}: {cause}") from None

    def _source(self, head: str, rest: Iterator[str]) -> Delimited | JsonLines:
        heading = find_heading(head, self.reading)
        if (not heading or heading.columns.fault) and "\0" in head and "\ufffd" in head:
            raise InputError(f"{self.path} is not text; save or export it as CSV")
        # A K7 file begins with JSON too, and any table may have some in its cells.
        if heading and len(heading.columns.places) > 1:
            is_json = starts_as_json("".join(head.split("\n", heading.lines)[heading.lines :]))
        else:
            is_json = has_json(head)
        if is_json:
            return JsonLines(chain([head], rest), self.row_faults)
        if heading:
            return Delimited(head, rest, heading, self.reading)
        if not (first := head.lstrip("\ufeff").strip().partition("\n")[0]):
            raise InputError(f"{self.path} is empty")
        raise InputError(
            f"{self.path}: no line has known names of columns; the first is {shown(first)}. Give "
            "their names or numbers, as in --column sender=2 --column counter=3"
        )

    def _parsed(self, records: Iterator[Sequence[str]]) -> Iterator[Row]:
        places, odd, has_packets = self.columns.places, self.row_faults, self.has_packets
        has_time, has_counter = "time" in places, "counter" in places
        has_sender, has_receiver = "sender" in places, "receiver" in places
        read_rate, moment, name = self.columns.rate_reader(), times.moment, cells.name
        seconds, kind, last_kind, counter, order = 0.0, "order", "", NO_COUNTER, self.date_order
        has_signal, signal = "signal" in places, math.nan
        for time, date, sender, receiver, channel, count, stream, strength, outcome in records:
            if has_counter and (counter := cells.counter(count)) == NO_COUNTER:
                # Protobuf's JSON leaves out a 0. Other events than uplinks lack more than that.
                if self._omits_zeros and not count and channel and (receiver or not has_receiver):
                    counter = 0
                elif "success" not in places:
                    odd["no counter; such a row is skipped"] += 1
                    continue
            if (rate := read_rate(outcome)) is None:
                odd[f"no {'outcome' if has_packets else 'pdr'}; such a row is skipped"] += 1
                if counter == NO_COUNTER:
                    continue
                rate = UNKNOWN
            if not (sender := name(sender) if has_sender else _ONLY_SENDER):
                if has_packets:
                    odd["no sender; such a row is skipped"] += 1
                    continue
                odd["no sender, which is taken to mean all"] += 1
            if has_time:
                try:
                    seconds, kind = moment(f"{date} {time}" if date else time, order)
                except times.UnclearDateError:
                    if not (order := self._settle_date_order(date or time)):
                        raise
                    seconds, kind = moment(f"{date} {time}" if date else time, order)
            else:
                seconds += 1
            if kind is not last_kind:
                self.kinds_of_time.add(last_kind := kind)
            if has_receiver and not (receiver := name(receiver)):
                odd["no receiver, which is taken to mean all"] += 1
            if has_signal:
                signal = cells.signal(strength)
            for each in cells.channels(channel):
                if not each and not has_packets and "channel" in places:
                    odd["no channel, which is taken to mean all"] += 1
                yield (
                    seconds,
                    sender,
                    receiver,
                    each,
                    rate,
                    counter,
                    stream and name(stream),
                    signal,
                )

    def _settle_date_order(self, date: str) -> DateOrder | None:
        """Decides the order of day and month by the first date in the file with a day past 12."""
        self.date_order = times.date_order(date)
        if not self.date_order and self.path.is_file():
            with Table(self.path, self.reading)._records(None) as records:
                orders = (times.date_order(date or time) for time, date, *_ in records)
                self.date_order = next(filter(None, orders), None)
        return self.date_order


def _blocks(text: TextIO, tell: Callable[[], object]) -> Iterator[str]:
    """Yields blocks of whole lines, without a console's colour codes. Huge lines are cut."""
    while block := text.read(_BLOCK):
        block += "" if block.endswith("\n") else text.readline(_LONGEST_LINE)
        tell()
        yield _COLOUR.sub("", block) if "\x1b" in block else block
