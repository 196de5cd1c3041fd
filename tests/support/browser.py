"""`aoisched dashboard` in a process of its own, and a real Chromium to look at it."""

import os
import re
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

from tests.support.processes import LoggedProcess, _start, eventually, free_port, need

_FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server"""


class DashboardProcess(LoggedProcess):
    def __init__(self, folder, *arguments, before_exec=None):
        self.address = f"127.0.0.1:{free_port()}"
        self._arguments = ["dashboard", "--listen", self.address, *arguments]
        self._folder, self._before_exec = folder, before_exec
        self.start()

    def start(self):
        with tempfile.NamedTemporaryFile(suffix=".log", dir=self._folder, delete=False) as log:
            self._log = Path(log.name)
            self.process = _start(self._arguments, self._folder, log, log, {}, self._before_exec)
        eventually(lambda: "dashboard on" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        self.url = re.search(r"dashboard on (\S+)", self.log)[1]


class Browser:
    """It reads the page by script, in one step, since the page changes at any moment."""

    def __init__(self, driver):
        self.driver = driver

    def open(self, dashboard, page="", **query):
        self.driver.get(f"{dashboard.url}{page}?{urlencode(query)}")

    def texts(self, selector):
        """Of the elements that can be seen."""
        script = """return [...document.querySelectorAll(arguments[0])]
            .filter(e => e.checkVisibility()).map(e => e.innerText.trim())"""
        return self.driver.execute_script(script, selector)

    def rows(self, table):
        return [
            [cell.strip() for cell in row.split("\t")] for row in self.texts(f".{table} tbody tr")
        ]

    def wait_for(self, text, selector="body"):
        eventually(lambda: any(text in each for each in self.texts(selector)), what=repr(text))

    def find(self, selector):
        def visible():
            found = self.driver.find_elements("css selector", selector)
            return [each for each in found if each.is_displayed()]

        return eventually(visible, what=selector)[0]

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


@contextmanager
def chromium():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = need("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    for flag in _FLAGS.split():
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # As root, it does not start otherwise.
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(need("chromedriver"))) as driver:
        browser = Browser(driver)
        browser.resize(1400, 1000)
        yield browser
