"""Tables and heat maps that stay readable on a narrow screen."""

from collections.abc import Iterable, Mapping

from rich import box
from rich.cells import cell_len, set_cell_size
from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Table
from rich.text import Text

from aoisched.sim.files import plain

_GAP = 2
_NARROWEST_NAMES = 14
_HEAT_CELL = 4
_SHADES = " ░▒▓█"


class FittedTable:
    """The first column names things. Numbers are never broken: headers and names give way."""

    def __init__(self, headers: Iterable[str], rows: Iterable[Iterable[str | Text]]) -> None:
        """A cell given as Text is a remark, which is set to the left."""
        self._headers = [*map(plain, headers)]
        self._rows = [[c if isinstance(c, Text) else plain(c) for c in row] for row in rows]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        columns = [[str(row[at]) for row in self._rows] for at in range(len(self._headers))]
        widths = self._widths(columns, options.max_width - _GAP * (len(columns) - 1))
        made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for at, (header, width) in enumerate(zip(self._headers, widths, strict=True)):
            is_text = not at or any(isinstance(row[at], Text) for row in self._rows)
            width += 0 if self._rows else 1
            made.add_column(
                Text(header), justify="left" if is_text else "right", overflow="fold", width=width
            )
        for name, row in zip(shortened(columns[0], widths[0]), self._rows, strict=True):
            made.add_row(*(c if isinstance(c, Text) else Text(c) for c in (name, *row[1:])))
        yield made

    def _widths(self, columns: list[list[str]], room: int) -> list[int]:
        cells = [_widest(column) for column in columns]
        widths = [max(own, cell_len(head)) for own, head in zip(cells, self._headers, strict=True)]
        wrapped = [
            max(own, _widest(h.split())) for own, h in zip(cells, self._headers, strict=True)
        ]
        steps = [*enumerate(wrapped), (0, _NARROWEST_NAMES)]
        if any(isinstance(row[-1], Text) for row in self._rows):
            steps.append((-1, _widest(" ".join([self._headers[-1], *columns[-1]]).split())))
        for at, least in steps:
            widths[at] -= max(min(sum(widths) - room, widths[at] - least), 0)
        return widths


class HeatMap:
    """Percentages, coloured and shaded. Channels that do not fit the width go in further blocks."""

    def __init__(self, rates: Mapping[str, Mapping[str, float]]) -> None:
        self._rates = rates

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        channels = list(next(iter(self._rates.values()), {}))
        labels, names = [*map(plain, channels)], [*map(plain, self._rates)]
        if _widest(labels) >= _HEAT_CELL:
            yield Text("  ".join(f"{n}:{label}" for n, label in enumerate(labels, start=1)), "dim")
            labels = [str(n + 1) for n in range(len(labels))]
        spare = options.max_width - 1 - _HEAT_CELL * len(channels)
        width = min(_widest(names), max(spare, _NARROWEST_NAMES))
        step = max((options.max_width - width - 1) // _HEAT_CELL, 1)
        for first in range(0, len(channels), step):
            heads = "".join(f"{label:>3} " for label in labels[first : first + step])
            yield Text(" " * (width + 1) + heads, "bold")
            for name, own in zip(shortened(names, width), self._rates.values(), strict=True):
                cells = (_heat(own[channel]) for channel in channels[first : first + step])
                yield Text.assemble(name + " " * max(width + 1 - cell_len(name), 1), *cells)


def _heat(rate: float) -> tuple[str, str]:
    # From orange to blue, which the colour-blind can tell apart too.
    color = f"rgb({round(230 - 190 * rate)},{round(110 + 40 * rate)},{round(30 + 200 * rate)})"
    percent = min(round(100 * rate), 99)  # Three digits would run into the cell before.
    return f"{percent:3}{_SHADES[min(int(5 * rate), 4)]}", color


def shortened(names: list[str], width: int) -> list[str]:
    """With the same stretch cut out of each long one, unless no such cut keeps them apart."""
    for head in sorted(range(width), key=lambda head: abs(head - width // 2)):
        cut = [
            _cut(name, head, width - 1 - head) if cell_len(name) > width else name for name in names
        ]
        if len(set(cut)) == len(set(names)):
            return cut
    return names


def _cut(name: str, head: int, tail: int) -> str:
    return f"{set_cell_size(name, head)}…{set_cell_size(name[::-1], tail)[::-1]}"


def _widest(texts: Iterable[str]) -> int:
    return max(map(cell_len, texts), default=0)
