"""The page of one access point."""

from collections.abc import Sequence
from typing import Any

from nicegui import ui

from aoisched.client import Activity
from aoisched.dashboard.content import access_point as content
from aoisched.dashboard.content import grid
from aoisched.dashboard.content.cells import Table
from aoisched.dashboard.feed import Reading
from aoisched.dashboard.pages.elements import GridView, Pager, TableView, Tiles, card
from aoisched.dashboard.pages.page import Page
from aoisched.dashboard.source import Source
from aoisched.diagnosis import wording
from aoisched.diagnosis.round_robin import Comparison
from aoisched.sim.files import plain

_ROWS = 15
_USERS = "Worst first. The state is of recent epochs; late shares and means are of all."
_LINKS = "Estimated success rates in percent, for the users above. Darker is worse."
_ALIKE = " Only the estimator 'link' tells users apart."
_ESTIMATE = "An estimate: round robin is simulated on what has been learned of this network."


class AccessPointPage(Page):
    def __init__(self, source: Source, id: str) -> None:
        self._id = id
        super().__init__(source, id, [("Fleet", "./")])

    def build(self) -> None:
        self._subtitle = ui.label().classes("subtitle")
        self._warnings = ui.label().classes("banner")
        self._tiles = Tiles()
        with card("Recent epochs", "Who was granted each channel, and what came of it."):
            self._grid = GridView()
        with card("Users", _USERS):
            self._pager = Pager("users", _ROWS, self.redraw)
            self._users = TableView("users")
        with ui.element().classes("pair"):
            with card("Links") as self._links_caption:
                self._links = TableView("links")
            with ui.element().classes("stack"):
                with card("What would round robin do here?", _ESTIMATE):
                    self._verdict = ui.label().classes("verdict")
                    self._round_robin = TableView("round-robin")
                    self._caveats = ui.label().classes("caption")
                with card("Channels") as self._remarks:
                    self._channels = TableView("channels")

    def read(self) -> Sequence[Reading[Any]]:
        activity = self.source.activity(self._id)
        if activity.value is None:
            return [activity]
        return [activity, self.source.links(self._id), self.source.round_robin(self._id)]

    def draw(self, *readings: Any) -> None:
        activity: Activity = readings[0].value
        id, status, links = self._id, activity.status, readings[1].value or {}
        tags = grid.tags([user.id for user in status.users])
        users = self._pager.page_of(content.worst_first(status, self._pager.search))
        self._subtitle.text = content.subtitle(status)
        self._warnings.text = " ".join(wording.warnings(status))
        self._tiles.show(content.tiles(status, None if readings[2].error else readings[2].value))
        self._grid.show(grid.table(id, activity, tags))
        self._users.show(content.users(id, status, users, tags))
        self._links_caption.text = _LINKS + _ALIKE * (status.policy.estimator != "link")
        self._links.show(content.heat_map(id, links, [user.id for user in users]))
        self._remarks.text = " ".join(wording.remarks(status))
        self._channels.show(content.channels(status))
        self._draw_estimate(readings[2])

    def _draw_estimate(self, reading: Reading[Comparison]) -> None:
        estimate = None if reading.error else reading.value
        cause = plain(str(reading.error or "simulating"))
        self._verdict.text = estimate.verdict if estimate else f"{cause[:1].upper()}{cause[1:]}."
        self._round_robin.show(content.round_robin(estimate) if estimate else Table())
        self._caveats.text = " ".join(estimate.caveats) if estimate else ""
