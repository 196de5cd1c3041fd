"""A trace's rows, read one at a time from any table that a program or a spreadsheet has saved."""

import csv
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

from aoisched.sim.files import InputError, Progress, opened, shown
from aoisched.sim.traces import cells

Row = tuple[float, str, str, str, float]
"""The time, the sender, the receiver, the channel, and the rate. An empty name stands for all."""

_MOST_BYTES = 256 << 20
_LONGEST_LINE = 1 << 20
_MOST_LINES_BEFORE_COLUMNS = 30
_ROWS_BETWEEN_SIGNS_OF_LIFE = 1 << 15
_DELIMITERS = ",;\t|"
_COLUMNS = {
    "time": ("datetime", "time", "timestamp", "times", "timems", "ts", "t", "asn", "slot", "epoch"),
    "sender": ("src", "sender", "source", "from", "node", "nodeid", "user", "station", "mote"),
    "receiver": ("dst", "receiver", "destination", "dest", "to", "gateway"),
    "channel": ("channel", "ch", "chan", "frequency", "freq"),
    "pdr or success": ("pdr", "success", "delivered", "received", "ok", "acked", "ack", "result"),
}


class Table:
    """What it says of the file is known once `rows` has been read through."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header: dict[str, Any] = {}
        """The JSON line of a K7 file."""
        self.has_packets = False
        self.kinds_of_time: set[str] = set()
        self.oddities: Counter[str] = Counter()
        """How many rows had each."""

    def rows(self, progress: Progress | None = None) -> Iterator[Row]:
        with opened(self.path, _MOST_BYTES, errors="replace") as (text, how_far):
            lines = iter(partial(text.readline, _LONGEST_LINE), "")
            skipped, delimiter, names = self._find_columns(lines)
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            try:
                for count, row in enumerate(self._parsed(reader, names)):
                    if progress and not count % _ROWS_BETWEEN_SIGNS_OF_LIFE:
                        progress(*how_far())
                    yield row
            except (ValueError, csv.Error) as error:
                place = f"{self.path}, line {skipped + reader.line_num}"
                raise InputError(f"{place}: {error}") from None

    def _find_columns(self, lines: Iterator[str]) -> tuple[int, str, list[str]]:
        fewest, lacking = 0, [*_COLUMNS]
        for number, line in zip(range(1, _MOST_LINES_BEFORE_COLUMNS), lines, strict=False):
            if line.lstrip(' \t"\ufeff').startswith("{"):
                self.header = self._json(line.strip().lstrip("\ufeff"), number)
                continue
            for delimiter in _DELIMITERS:
                names = [re.sub(r"[\W_]", "", cell).lower() for cell in _split(line, delimiter)]
                missing = [c for c, own in _COLUMNS.items() if not set(own) & set(names)]
                if missing in ([], ["receiver"]):
                    return number, delimiter, names
                if len(missing) < len(lacking):
                    fewest, lacking = number, missing
        place = (
            f"{self.path}, line {fewest}: the columns" if fewest else f"{self.path}: the columns"
        )
        raise InputError(
            f"{place} lack {', '.join(name for name in lacking if name != 'receiver')}. A K7 file "
            "has datetime, src, dst, channel, pdr; a log has time, sender, channel, success"
        )

    def _json(self, line: str, number: int) -> dict[str, Any]:
        """A spreadsheet pads this line, and quotes the pieces that it takes for cells."""
        joined = (each.join(_split(line, each)) for each in _DELIMITERS)
        for text in (line, *joined):
            with suppress(ValueError, RecursionError):
                if isinstance(header := json.loads(text.rstrip(_DELIMITERS + " ")), dict):
                    return header
        raise InputError(f"{self.path}, line {number}: {shown(line)} is not a JSON object")

    def _parsed(self, reader: Iterator[list[str]], names: list[str]) -> Iterator[Row]:
        found = (next((names.index(n) for n in own if n in names), -1) for own in _COLUMNS.values())
        *_, last = places = list(found)
        self.has_packets = names[last] != "pdr"
        read_rate = cells.outcome if self.has_packets else cells.rate
        pick, least, widest, count = itemgetter(*places), max(places) + 1, -1, len(names)
        for values in reader:
            if (width := len(values)) != widest or width > count:
                if not any(map(str.strip, values)) or values[0].startswith("#"):
                    continue
                # A row that ends early may have been cut inside its last value.
                if width < least or width == least < widest or any(map(str.strip, values[count:])):
                    raise ValueError(f"{width} values for {count} columns")
                widest = max(widest, min(width, count))
            values.append("")  # For a column that the table does not have.
            time, *parties, rate = pick(values)
            try:
                (seconds, kind), value = cells.moment(time), read_rate(rate)
            except ValueError:
                if cells.is_blank(time) and cells.is_blank(rate):
                    continue
                if time.strip().lower() == names[places[0]] or values[0].startswith("#"):
                    continue  # As where two files were joined.
                raise
            if value is None:
                self.oddities[f"no {names[last]}; such a row is skipped"] += 1
                continue
            self.kinds_of_time.add(kind)
            sender, receiver = cells.name(parties[0]), cells.name(parties[1])
            if not sender:
                self.oddities["no sender, which is taken to mean all"] += 1
            if not receiver and places[2] >= 0:
                self.oddities["no receiver, which is taken to mean all"] += 1
            for channel in cells.channels(parties[2]):
                if not channel:
                    self.oddities["no channel, which is taken to mean all"] += 1
                yield seconds, sender, receiver, channel, value


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter), [])
    except csv.Error:
        return []
