"""The page of one user."""

from collections.abc import Sequence
from typing import Any

from nicegui import ui

from aoisched.client import Activity
from aoisched.dashboard.content import grid
from aoisched.dashboard.content import user as content
from aoisched.dashboard.content.access_point import heat_map
from aoisched.dashboard.content.cells import access_point_href
from aoisched.dashboard.content.problems import Problem
from aoisched.dashboard.feed import Reading
from aoisched.dashboard.pages.elements import GridView, TableView, Tiles, card
from aoisched.dashboard.pages.page import Page
from aoisched.dashboard.source import Source

_GONE = Problem("The access point has no such user", "It will be shown here if it joins.")


class UserPage(Page):
    def __init__(self, source: Source, access_point_id: str, id: str) -> None:
        self._access_point_id, self._id = access_point_id, id
        trail = [("Fleet", "./"), (access_point_id, access_point_href(access_point_id))]
        super().__init__(source, id, trail)

    def build(self) -> None:
        self._tiles = Tiles()
        with ui.element().classes("pair"):
            with card("Why is it this old?"):
                self._explanation = ui.label().classes("verdict")
                self._reasons = TableView("reasons")
            with card("Its record", "Since it joined. Its links' success rates are in percent."):
                self._facts = TableView("facts")
                self._links = TableView("links")
        with ui.element().classes("pair"):
            with card("The distribution of its age", "Of all its epochs since it joined."):
                self._distribution = ui.echart({}, renderer="svg")
            with card("Its tail", "How often its age is above each value, on a log scale."):
                self._tail = ui.echart({}, renderer="svg")
        with card("Its recent grants", "Other users are shown faintly."):
            self._grid = GridView()

    def read(self) -> Sequence[Reading[Any]]:
        id = self._access_point_id
        return [self.source.activity(id, self._id), self.source.links(id)]

    def draw(self, *readings: Any) -> Problem | None:
        activity: Activity = readings[0].value
        id, status, links = self._access_point_id, activity.status, readings[1].value or {}
        if not (user := next((each for each in status.users if each.id == self._id), None)):
            return _GONE
        self._tiles.show(content.tiles(status, user))
        self._explanation.text = content.explanation(status, user)
        self._reasons.show(content.reasons(user))
        self._facts.show(content.facts(status, user))
        self._links.show(heat_map(id, links, [user.id]))
        for chart, plot in ((self._distribution, content.distribution), (self._tail, content.tail)):
            if (options := plot(status, user, activity.age_histogram)) != chart.options:
                chart.options.update(options)
        tags = grid.tags([each.id for each in status.users])
        self._grid.show(grid.table(id, activity, tags, focus=user.id))
        return None
