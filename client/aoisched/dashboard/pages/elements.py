"""The parts that the pages share. Each has a `show`, which sends only what has changed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import TypeVar

from nicegui import ui

from aoisched.dashboard.content import grid
from aoisched.dashboard.content.cells import Table, Tile

T = TypeVar("T")

# Vue inserts {{ }} as text. It patches each cell in place, so a click outlasts an update.
_HEADER = """
<tr>
  <th v-for="col in props.cols" scope="col" :class="col.cell.look" :title="col.cell.title">
    <span>{{ col.cell.text }}</span>
  </th>
</tr>
"""
_BODY = """
<tr>
  <td v-for="cell in props.row.cells" :class="cell.look" :title="cell.title"
      :style="{'--shade': cell.shade}">
    <a v-if="cell.href" :href="cell.href">{{ cell.text }}</a>
    <span v-else-if="'bar' in cell" class="bar">
      <span :style="{width: 100 * cell.bar + '%'}"></span>
    </span>
    <span v-else>{{ cell.text }}</span>
  </td>
</tr>
"""
_MOST_TILES = 5


@contextmanager
def card(title: str, caption: str = "") -> Iterator[ui.label]:
    """Yields the caption."""
    with ui.element("section").classes("card"):
        ui.label(title).classes("card-title").props("role=heading aria-level=2")
        yield ui.label(caption).classes("caption")


class TableView:
    def __init__(self, name: str) -> None:
        """The `name` is its class in `style.css`."""
        self._table = ui.table(rows=[], columns=[], row_key="key").classes(name)
        self._table.props("flat dense hide-bottom separator=none")
        self._table.add_slot("header", _HEADER)
        self._table.add_slot("body", _BODY)
        self._shown: Table | None = None

    def show(self, table: Table) -> None:
        if table == self._shown:
            return
        self._shown, self._table.visible = table, bool(table.rows)
        self._table.columns = [{"name": str(n), "cell": c} for n, c in enumerate(table.headers)]
        # NiceGUI would wrap every cell of a list to watch it for changes. It leaves a tuple alone.
        self._table.rows = [{"key": n, "cells": tuple(row)} for n, row in enumerate(table.rows)]


class GridView:
    def __init__(self) -> None:
        self._table = TableView("epochs")
        self._waiting = ui.label(
            "Waiting for the next epoch. The scheduler records them only while somebody watches."
        ).classes("placeholder")
        with ui.element().classes("legend"):
            for look, meaning in grid.LEGEND.items():
                with ui.element():
                    ui.element("span").classes(f"swatch {look}")
                    ui.label(meaning)

    def show(self, table: Table) -> None:
        self._table.show(table)
        self._waiting.visible = not table.rows


class Tiles:
    def __init__(self) -> None:
        self._tiles = []
        with ui.element().classes("tiles"):
            for _ in range(_MOST_TILES):
                with ui.element().classes("tile") as box:
                    self._tiles.append((box, ui.label(), ui.label(), ui.label()))

    def show(self, tiles: Sequence[Tile]) -> None:
        for (box, label, value, detail), tile in zip_longest(self._tiles, tiles):
            box.visible = tile is not None
            if tile:
                label.text, value.text, detail.text = tile.label, tile.value, tile.detail
                value.classes(replace=f"value {tile.look}")


class Pager:
    """A search box and page buttons. The browser gets only the rows of one page."""

    def __init__(self, what: str, size: int, redraw: Callable[[], None]) -> None:
        self._size, self._page, self._redraw = size, 0, redraw
        with ui.element().classes("pager"):
            self._search = ui.input(f"Search {what}", on_change=lambda: self._turn(-self._page))
            self._search.props("dense outlined clearable debounce=150")
            self._range = ui.label().classes("range")
            self._back = ui.button(icon="chevron_left", on_click=lambda: self._turn(-1))
            self._on = ui.button(icon="chevron_right", on_click=lambda: self._turn(1))
            self._back.props('flat dense aria-label="Previous page"')
            self._on.props('flat dense aria-label="Next page"')

    @property
    def search(self) -> str:
        return str(self._search.value or "")

    def page_of(self, items: Sequence[T]) -> Sequence[T]:
        last = max(len(items) - 1, 0) // self._size
        self._page = min(max(self._page, 0), last)
        first = self._page * self._size
        shown = items[first : first + self._size]
        place = f"{first + 1:,}–{first + len(shown):,} of {len(items):,}"
        self._range.text = place if shown else "no match" * bool(self.search)
        self._back.enabled, self._on.enabled = self._page > 0, self._page < last
        return shown

    def _turn(self, pages: int) -> None:
        self._page += pages
        self._redraw()
