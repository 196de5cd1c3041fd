"""What a page that is open in Chromium costs the scheduler, and the dashboard's own memory."""

import signal
import time
from contextlib import contextmanager
from itertools import cycle
from statistics import median

from aoisched.client import Client
from tests.benchmarks import rig
from tests.benchmarks.rig import LARGE, USUAL, Line, Load, microseconds, named, show
from tests.support.browser import DashboardProcess, chromium
from tests.support.estimates import estimated_and_true

PERIOD, WATCHED_EVERY = 0.002, 25
ROUNDS, SECONDS = 12, 2.5
IDLE_COUNT = 200
MEMORY_SECONDS, VIEW_SECONDS = 720, 4
VIEWS = {
    f"a fleet of {IDLE_COUNT + 3}": ("", {}, ".fleet td"),
    named(USUAL): ("access-point", {"id": "usual"}, ".epochs td"),
    named(LARGE): ("access-point", {"id": "large"}, ".epochs td"),
    "one user of it": ("user", {"access_point": "large", "id": "user-1"}, ".epochs td"),
}


class Scene:
    """Two access points to look at, and a neighbour that nobody looks at."""

    def __init__(self, line, dashboard, browser):
        self.line, self.dashboard, self.browser = line, dashboard, browser
        for number in range(IDLE_COUNT):
            Load(f"idle-{number}", rig.SMALL).created_on(line)
        shapes = {"usual": USUAL, "large": LARGE}
        self.watched = [Load(*each, "priced", "link").created_on(line) for each in shapes.items()]
        self.neighbour = Load("neighbour", USUAL).created_on(line)
        for load in [*self.watched, self.neighbour] * 250:
            load.step(line)

    def open(self, page, query, selector):
        self.browser.open(self.dashboard, page, **query)
        while not self.browser.texts(selector):
            self.run(0.2)

    def run(self, seconds, period=PERIOD):
        """Returns the neighbour's round trips."""
        samples, end = [], time.monotonic() + seconds
        while time.monotonic() < end:
            samples.append(self.neighbour.step(self.line))
            for load in self.watched if len(samples) % WATCHED_EVERY == 1 else ():
                load.step(self.line)
            time.sleep(max(period - samples[-1], 0))
        return samples


@contextmanager
def scene():
    with (
        rig.service() as server,
        Line(server.address) as line,
        DashboardProcess(server.folder, "--server", server.address, before_exec=[]) as dashboard,
        chromium() as browser,
    ):
        yield Scene(line, dashboard, browser)


def beside_an_open_page(views=VIEWS):
    """In turns, the dashboard's process runs and is suspended. The browser shares the machine."""
    with scene() as stage:
        for name in views:
            stage.open(*VIEWS[name])
            alone, beside = [], []
            for _ in range(ROUNDS):
                beside += stage.run(SECONDS)
                stage.dashboard.process.send_signal(signal.SIGSTOP)
                stage.run(0.3)
                alone += stage.run(SECONDS)
                stage.dashboard.process.send_signal(signal.SIGCONT)
            figures = [microseconds(each, p) for p in (50, 99) for each in (beside, alone)]
            detail = "median {:,.0f} / {:,.0f}, p99 {:,.0f} / {:,.0f} µs".format(*figures)
            ratio = figures[0] / figures[1]
            show(f"median beside {name} / alone", ratio, at_most=1.1, detail=detail)


def memory():
    """The browser goes from view to view, so that pages are both renewed and left behind."""
    with scene() as stage:
        sizes, views, end = [], cycle(VIEWS.values()), time.monotonic() + MEMORY_SECONDS
        while time.monotonic() < end:
            stage.open(*next(views))
            stage.run(VIEW_SECONDS, period=0.02)
            sizes.append(rig.resident_mb(stage.dashboard))
    count = len(sizes)
    quarters = [median(sizes[n * count // 4 : (n + 1) * count // 4]) for n in range(4)]
    detail = f"{', '.join(f'{each:.0f}' for each in quarters)} MB; {count} pages"
    show(
        "memory in the last quarter / second",
        quarters[3] / quarters[1],
        at_most=1.05,
        detail=detail,
    )


def estimate_against_the_truth():
    with rig.service() as server, Client(server.address, timeout=60) as client:
        pairs = [estimated_and_true(client, seed, 3_000) for seed in range(11, 19)]
    ratios = [found.round_robin.cost / true_cost for found, true_cost in pairs]
    detail = f"from {min(ratios):.2f} to {max(ratios):.2f} in {len(ratios)} networks"
    show("round robin's cost, estimated / true", median(ratios), detail=detail)
