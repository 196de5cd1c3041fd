"""The page of the fleet."""

from collections.abc import Sequence
from typing import Any

from aoisched.dashboard.census import Fleet
from aoisched.dashboard.content import fleet as content
from aoisched.dashboard.content.problems import Problem, problem_of
from aoisched.dashboard.feed import Reading
from aoisched.dashboard.pages.elements import Pager, TableView, Tiles, card
from aoisched.dashboard.pages.page import Page
from aoisched.dashboard.source import Source
from aoisched.sim.files import plain

_ROWS = 25
_NOTHING = Problem(
    "There is no access point yet",
    "Each one is shown here once it registers. To try it, run: "
    "aoisched simulate cell --period 0.02 --forever",
)


class FleetPage(Page):
    def __init__(self, source: Source) -> None:
        super().__init__(source, "Fleet")

    def build(self) -> None:
        self._tiles = Tiles()
        with card("Access points", "Worst first: missed targets, then other troubles."):
            self._pager = Pager("access points", _ROWS, self.redraw)
            self._table = TableView("fleet")

    def read(self) -> Sequence[Reading[Any]]:
        return [self.source.census.read()]

    def draw(self, *readings: Any) -> Problem | None:
        fleet: Fleet = readings[0].value
        self._tiles.show(content.tiles(fleet))
        ids = self._pager.page_of(content.worst_first(fleet, self._pager.search))
        self._table.show(content.table(fleet, ids))
        if not fleet.sightings:
            return _NOTHING
        for address, error in fleet.failures.items():
            headline = f"The replica at {plain(address)} gives no answer, but another does"
            return Problem(headline, problem_of(error).detail, keeps_figures=True)
        return None
