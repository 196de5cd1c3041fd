"""The cells of any table that a program or a spreadsheet has saved as text."""

import csv
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from operator import itemgetter
from typing import Any, NamedTuple

from aoisched.sim.files import shown
from aoisched.sim.traces.cells import counted, is_blank
from aoisched.sim.traces.columns import Columns
from aoisched.sim.traces.reading import NO_COLUMN, Reading

_MOST_LINES_BEFORE_COLUMNS = 100
_SAMPLE_ROWS = 500
_MOST_SUMMARY_ROWS = 30
_MARKS = ",;\t|"
_OF_JSON = re.compile(r'\{|^\s*"[^"]*"\s*:')
_NUMBER = re.compile(r"[-\d.,:]*\d")
_DATE_AND_CLOCK = re.compile(r"(?<=\d[-/.])(\d{1,4}) (?=\d\d?:\d\d)")


class Heading(NamedTuple):
    lines: int
    """The number of lines before the first row."""
    delimiter: str
    columns: Columns


def find_heading(head: str, reading: Reading) -> Heading | None:
    """The line that most looks like the names of the columns. Titles may come before it."""
    chosen = [name for name in reading.chosen_columns().values() if name.lower() not in NO_COLUMN]
    is_numbered = bool(chosen) and all(map(str.isdecimal, chosen))
    best: tuple[tuple[int, ...], Heading | None] = (), None
    for number, line in enumerate(head.split("\n")[:_MOST_LINES_BEFORE_COLUMNS], start=1):
        marks = [mark for mark in _MARKS if mark in line] + [" "]
        for delimiter in [] if _OF_JSON.search(line) else marks:
            names = _split(line.lstrip("#\ufeff"), delimiter)
            # A row may have a value like "ok", which is a usual name. But names are not numbers.
            is_row = any(_NUMBER.fullmatch(name.strip()) for name in names)
            if (
                is_row
                and best[1]
                and best[1].delimiter == delimiter != " "
                and not best[1].columns.fault
            ):
                return best[1]
            if is_unnamed := is_row and is_numbered and not line.startswith("#"):
                names = [str(place + 1) for place in range(len(names))]
            columns = Columns(names, reading)
            is_whole = not columns.fault
            rank = is_whole, delimiter != " ", len(columns.places), -number, len(names)
            if columns.places and (is_whole or (len(names) > 1 and not is_row)) and rank > best[0]:
                best = rank, Heading(number - is_unnamed, delimiter, columns)
    return best[1]


class Delimited:
    def __init__(self, head: str, rest: Iterable[str], heading: Heading, reading: Reading) -> None:
        """The text comes in blocks of whole lines."""
        self._skipped, self._delimiter, names = heading.lines, heading.delimiter, heading.columns
        lines = head.split("\n")
        self._before = lines[: heading.lines]
        self._names = [name.strip() for name in names.names]
        self._joins_dates = False
        sample = self._sample(lines)
        if self._delimiter == " " and sample and len(sample[0]) > len(self._names):
            self._joins_dates = True
            sample = self._sample(lines)
        self.columns = Columns(self._names, reading, sample)
        self._open_line = 0
        """The number of a last line that has no line end."""
        lines_of_rows = islice(chain.from_iterable(self._lines(head, rest)), heading.lines, None)
        self._reader = self._cells(lines_of_rows)
        self._line: int | None = heading.lines
        self._row: list[str] = []

    @property
    def line(self) -> int:
        """The number of the line that was read last."""
        return self._line or self._skipped + self._reader.line_num

    def header(self) -> dict[str, Any]:
        """The JSON line of a K7 file."""
        for number, line in enumerate(self._before, start=1):
            if line.lstrip(' \t"\ufeff').startswith("{"):
                self._line = number
                header = _json(line.strip().lstrip("\ufeff"))
                self._line = self._skipped
                return header
        return {}

    def records(self, places: Sequence[int]) -> Iterator[Sequence[str]]:
        """Yields each row's cells at these places. The place -1 gives an empty cell."""
        self._line, count, widest = None, len(self._names), 0
        pick, last, needed = itemgetter(*places), max(places), self._needed()
        odd_starts = {"", "#", "\ufeff", self._names[0][:1]}
        try:
            for values in self._reader:
                self._row = values
                if (width := len(values)) != count or values[0][:1] in odd_starts:
                    if self._is_no_row(values):
                        continue
                    # A file that stops short of a line end may stop inside a value.
                    is_cut = self.line == self._open_line and width <= last + 1 and width < widest
                    if width < needed or is_cut or any(map(str.strip, values[count:])):
                        raise ValueError(f"{counted(width, 'value')} for {count} columns")
                    widest = max(widest, min(width, count))
                    values += [""] * (count - width)
                else:
                    widest = count
                values.append("")
                yield pick(values)
        except csv.Error as error:
            self._row = []
            raise ValueError(str(error)) from None

    def summary_rows(self) -> int:
        """After a row that cannot be read: how many rows remain, if all are a summary, or else 0.

        Such a row starts with a label that the packets do not have. If they start with a word too,
        it must also have fewer cells.
        """
        self._line, sample = self.line, self.columns.sample
        try:
            rest = (row for row in self._reader if not self._is_no_row(row))
            rows = [self._row, *islice(rest, _MOST_SUMMARY_ROWS)]
        except csv.Error:
            return 0
        if len(rows) > _MOST_SUMMARY_ROWS or not sample or sample[0] == self._row[: len(sample[0])]:
            return 0
        packet, starts = max(map(_filled, sample), key=len), self.columns.cells_of(0)
        for row in map(_filled, rows):
            is_label = row and not row[0][0].isdigit() and starts.count(row[0]) <= 1
            if not is_label or not (packet[0][0].isdigit() or len(row) < len(packet)):
                return 0
        return len(rows)

    def _needed(self) -> int:
        """Returns the fewest cells that a row may have.

        Empty cells at its end may be left off, unless spaces are the delimiter.
        """
        places = self.columns.places
        # A signal strength may be missing from any row, even if it stands for the outcome.
        roles = [role for role in places if places[role] != places.get("signal")]
        if self._delimiter != " ":
            roles = [
                "time",
                "sender",
                *[r for r in ("pdr", "success", "counter") if r in roles][:1],
            ]
        return 1 + max(places.get(role, 0) for role in ("sender", *roles))

    def _is_no_row(self, values: list[str]) -> bool:
        """An empty line, a comment, or the names again, as where two files were joined."""
        cells = [value.strip("\ufeff").strip() for value in values]
        if not any(cells) or cells[: len(self._names)] == self._names:
            return True
        return cells[0].startswith("#") and not is_blank(cells[0])

    def _sample(self, lines: list[str]) -> list[list[str]]:
        rows = []
        with suppress(csv.Error):
            for values in self._cells(lines[self._skipped : self._skipped + _SAMPLE_ROWS]):
                if not self._is_no_row(values):
                    rows.append(values)
        return rows

    def _lines(self, head: str, rest: Iterable[str]) -> Iterator[list[str]]:
        count = 0
        for block in chain([head], rest):
            count += len(lines := block.removesuffix("\n").split("\n"))
            self._open_line = 0 if block.endswith("\n") else count
            yield lines

    def _cells(self, lines: Iterable[str]) -> Any:
        if self._delimiter == " ":
            lines = (" ".join(line.split()) for line in lines)
        if self._joins_dates:
            lines = (_DATE_AND_CLOCK.sub(r"\1T", line) for line in lines)
        return csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)


def _filled(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip("\ufeff").strip()]


def _json(line: str) -> dict[str, Any]:
    """Parses a K7 file's header, also after a spreadsheet has saved it.

    A spreadsheet pads the line, quotes its pieces, and may replace its commas by another delimiter.
    """
    joined = (mark.join(_split(line, each)) for each in _MARKS for mark in (each, ","))
    for text in (line, *joined):
        with suppress(ValueError, RecursionError):
            if isinstance(header := json.loads(text.rstrip(_MARKS + " ")), dict):
                return header
    raise ValueError(f"{shown(line)} is not a JSON object")


def _split(line: str, delimiter: str) -> list[str]:
    try:
        tidy = " ".join(line.split()) if delimiter == " " else line
        return next(csv.reader([tidy], delimiter=delimiter), [])
    except csv.Error:
        return []
