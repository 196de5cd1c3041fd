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
_NARROWEST_REMARKS = 8
_HEAT_CELL = 4
_SHADES = " ░▒▓█"


class FittedTable:
    """The first column names things. Numbers are never broken: headers and names give way, and
    columns that still do not fit go in a further block."""

    def __init__(self, headers: Iterable[str], rows: Iterable[Iterable[str | Text]]) -> None:
        """A cell given as Text is a remark, which is set to the left. With `no_wrap` it is cut."""
        self._headers = [*map(plain, headers)]
        self._rows = [[c if isinstance(c, Text) else plain(c) for c in row] for row in rows]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        left = list(range(1, len(self._headers)))
        while True:
            block = [0, *left]
            while True:
                room = options.max_width - _GAP * (len(block) - 1)
                if sum(widths := self._widths(block, room)) <= room or len(block) <= 2:
                    break
                block.pop()
            yield self._table(block, widths)
            if not (left := left[len(block) - 1 :]):
                return
            yield ""

    def _table(self, block: list[int], widths: list[int]) -> Table:
        made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for at, width in zip(block, widths, strict=True):
            is_text = not at or any(isinstance(row[at], Text) for row in self._rows)
            made.add_column(
                Text(self._headers[at]),
                justify="left" if is_text else "right",
                overflow="fold",
                width=width + (not self._rows),
            )
        names = shortened([str(row[0]) for row in self._rows], widths[0])
        for name, row in zip(names, self._rows, strict=True):
            cells = name, *(row[at] for at in block[1:])
            made.add_row(*(cell if isinstance(cell, Text) else Text(cell) for cell in cells))
        return made

    def _widths(self, block: list[int], room: int) -> list[int]:
        headers = [self._headers[at] for at in block]
        cells = [_widest(_lines(row[at] for row in self._rows)) for at in block]
        widths = [max(own, cell_len(head)) for own, head in zip(cells, headers, strict=True)]
        wrapped = [max(own, _widest(h.split())) for own, h in zip(cells, headers, strict=True)]
        steps = [*enumerate(wrapped), (0, _NARROWEST_NAMES)]
        last = [row[block[-1]] for row in self._rows]
        if any(isinstance(cell, Text) for cell in last):
            texts = [str(cell) for cell in last if not (isinstance(cell, Text) and cell.no_wrap)]
            words = " ".join([headers[-1], *texts]).split()
            steps.append((-1, max(_widest(words), _NARROWEST_REMARKS)))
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


def _lines(cells: Iterable[str | Text]) -> list[str]:
    return [line for cell in cells for line in str(cell).split("\n")]


def _widest(texts: Iterable[str]) -> int:
    return max(map(cell_len, texts), default=0)
