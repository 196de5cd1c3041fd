"""What every page has: the bar on top, the banner for problems, and the loop that renews it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nicegui import ui

from aoisched.dashboard.content.problems import Problem, problem_of
from aoisched.dashboard.feed import Reading
from aoisched.dashboard.source import Source
from aoisched.sim.durations import time_text
from aoisched.sim.files import plain

_STYLE = Path(__file__).with_name("style.css").read_text(encoding="utf-8")
_TICK_SECONDS = 0.2
_STALE_SECONDS = 3


class Page(ABC):
    def __init__(self, source: Source, title: str, trail: Sequence[tuple[str, str]] = ()) -> None:
        """`trail` has the text and the address of each page above this one."""
        self.source = source
        self._readings: Sequence[Reading[Any]] = ()
        ui.add_css(_STYLE)
        ui.colors(primary="#2563a8")
        ui.page_title(f"{plain(title)} · aoisched")
        with ui.element("header").classes("top"):
            ui.link("aoisched", "./").classes("brand")
            ui.label(plain(", ".join(source.addresses))).classes("server")
            self._freshness = ui.label("connecting").classes("freshness")
            self._pause = ui.switch("Pause").props("dense")
        with ui.element().classes("sheet"):
            with ui.element("nav").classes("trail"):
                for text, href in trail:
                    ui.link(plain(text), href)
            ui.label(plain(title)).classes("title").props("role=heading aria-level=1")
            with ui.element().classes("banner").props("role=alert") as self._banner:
                self._headline, self._detail = ui.label().classes("headline"), ui.label()
            with ui.element().classes("figures") as self._figures:
                self.build()
        self._banner.visible = self._figures.visible = False
        ui.timer(_TICK_SECONDS, self._tick)

    @abstractmethod
    def build(self) -> None:
        """Makes the elements, which are empty until `draw`."""

    @abstractmethod
    def read(self) -> Sequence[Reading[Any]]:
        """The page is nothing without the first of these."""

    @abstractmethod
    def draw(self, *readings: Any) -> Problem | None:
        """It is called once the first reading has a value."""

    def redraw(self) -> None:
        main = self._readings[0] if self._readings else Reading()
        problem = None if main.value is None else self.draw(*self._readings)
        has_figures = main.value is not None and (not problem or problem.keeps_figures)
        if main.error:
            problem = problem_of(main.error)
        self._banner.visible = problem is not None
        if problem:
            self._headline.text, self._detail.text = problem.headline, problem.detail
            has_figures &= problem.keeps_figures
        self._figures.props["data-stale"] = bool(main.error)
        self._figures.visible = has_figures

    def _tick(self) -> None:
        if not self._pause.value and (readings := self.read()) != self._readings:
            self._readings = readings
            self.redraw()
        if self._readings:
            self._freshness.text = _freshness(self._readings[0], is_paused=bool(self._pause.value))


def _freshness(reading: Reading[Any], *, is_paused: bool) -> str:
    if reading.value is None:
        return "no figures" if reading.error else "connecting"
    seconds = round(time.monotonic() - reading.read_at)
    is_live = seconds <= _STALE_SECONDS and not (is_paused or reading.error)
    return "● live" if is_live else f"as of {time_text(seconds, 1.0)} ago"
