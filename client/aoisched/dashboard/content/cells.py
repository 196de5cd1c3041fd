"""The values that tables and tiles are made of."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict
from urllib.parse import urlencode

from aoisched.sim.durations import time_text
from aoisched.sim.files import plain

GOOD, BAD, WARNING = "good", "bad", "warning"
"""Looks from `style.css`. Each puts a sign before its text, so that none rests on colour."""


class Cell(TypedDict, total=False):
    text: str
    look: str
    """Classes from `style.css`."""
    href: str
    title: str
    """The tooltip."""
    bar: float
    """The length of a bar, from 0 to 1."""
    shade: float
    """The depth of the background, from 0 to 1."""


class Table(NamedTuple):
    headers: Sequence[Cell] = ()
    rows: Sequence[Sequence[Cell]] = ()


class Tile(NamedTuple):
    label: str
    value: str
    detail: str = ""
    look: str = ""


def table_of(columns: Mapping[str, Sequence[Cell]]) -> Table:
    """It leaves out the columns that have nothing to show."""
    kept = {
        header: cells
        for header, cells in columns.items()
        if any(cell.get("text") or "bar" in cell for cell in cells)
    }
    headers = [
        Cell(text=header, look="figure" * ("figure" in cells[0].get("look", "")))
        for header, cells in kept.items()
    ]
    return Table(headers, [*zip(*kept.values(), strict=True)])


def figure(text: str) -> Cell:
    return Cell(text=text, look="figure")


def name(id: str, href: str = "") -> Cell:
    return Cell(text=plain(id), title=plain(id), look="name", href=href)


def cost(value: float) -> str:
    """With no more digits than a glance can take in."""
    return f"{value:,.0f}" if 1_000 <= abs(value) < 1e9 else f"{value:.4g}"


def duration(epochs: float, epoch_seconds: float) -> str:
    """With its unit, also where that is the epoch."""
    text = time_text(epochs, epoch_seconds)
    return text if epoch_seconds else f"{text} epoch{'s' * (text != '1')}"


def access_point_href(id: str) -> str:
    """Relative, so that the pages also work under a proxy's prefix."""
    return f"access-point?{urlencode({'id': id})}"


def user_href(access_point_id: str, id: str) -> str:
    return f"user?{urlencode({'access_point': access_point_id, 'id': id})}"


def matches(id: str, search: str) -> bool:
    return search.strip().casefold() in id.casefold()
