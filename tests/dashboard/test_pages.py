"""The pages in Chromium, with a real dashboard and a real server behind them."""

import signal
import socket
import urllib.error
import urllib.request
from dataclasses import replace

import pytest

from aoisched.client import AccessPoint, Channel, Outcome, Report, User
from aoisched.service.settings import Token
from tests.support.browser import DashboardProcess, chromium
from tests.support.networks import CELL, HALL
from tests.support.processes import aoisched_here, eventually, fetch, free_port

MARKUP = "</script><img src=x onerror='document.title=1'>{{7*7}} ${8*8} &amp; #?/"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def show(cleanup, tmp_path, browser):
    """Starts a dashboard. Neither it nor its pages may meet an error."""
    started = []

    def start(*arguments):
        started.append(cleanup.enter_context(DashboardProcess(tmp_path, *arguments)))
        return started[-1]

    yield start
    logged = browser.driver.get_log("browser")
    browser.driver.get("about:blank")
    assert not [each for each in logged if each["source"] != "network"]
    assert not [each.log for each in started if "Traceback" in each.log]


def play_cell(client):
    """`stop` is heard every 40 epochs, and allows an age of 20."""
    client.create_access_point(CELL)
    client.schedule("cell", 1)
    reports = [
        Report(epoch, [Outcome("arm", "11", True), Outcome("stop", "16", epoch % 40 == 0)])
        for epoch in range(10, 2_001, 10)
    ]
    client.plan("cell", 0, 0, reports)


def test_clicks_lead_from_the_fleet_to_a_user_and_the_figures_are_live(
    server, client, show, browser
):
    dashboard = show("--server", server.address)
    browser.open(dashboard)
    browser.wait_for("There is no access point yet")
    for n in range(30):
        client.create_access_point(replace(HALL, id=f"annex-{n:02}"))
    play_cell(client)
    browser.wait_for("1 of 3 missed", ".fleet")
    browser.wait_for("1–25 of 31")
    assert browser.rows("fleet")[0][:2] == ["cell", "1 of 3 missed"]
    browser.find(".pager input").send_keys("ANNEX-29")
    eventually(lambda: [row[0] for row in browser.rows("fleet")] == ["annex-29"])
    browser.find(".pager input").send_keys("\b" * 8)
    browser.wait_for("1–25 of 31")

    browser.find(".fleet a").click()
    browser.wait_for("2,000 epochs of 1 ms closed")
    assert browser.rows("users")[0][0] == "stop"
    assert "target missed" in browser.rows("users")[0][1]
    assert {"≤ 20 ms for 99.9%", "50%"} <= set(browser.rows("users")[0])
    assert not browser.texts(".epochs")
    client.report_outcome("cell", 2_001, [Outcome("arm", "11", True), Outcome("stop", "16", False)])
    browser.wait_for("2,001 epochs of 1 ms closed")
    assert browser.texts(".epochs .delivered") == ["arm"]
    assert browser.texts(".epochs .lost") == ["stop"]
    eventually(lambda: len(browser.rows("links")) == 4)
    browser.wait_for("where round robin would meet 3", ".verdict")
    assert_fits_a_narrow_window(browser)

    browser.find(".users a").click()
    browser.wait_for("peak 40 ms")
    browser.wait_for("Outbid", ".reasons")
    eventually(lambda: sum("deadline" in each for each in browser.texts(".nicegui-echart")) == 2)
    assert_fits_a_narrow_window(browser)
    loaded = browser.driver.execute_script("return performance.getEntriesByType('resource')")
    assert loaded
    assert all(each["name"].startswith(dashboard.url) for each in loaded)

    client.update_access_point("cell", remove_user_ids=["stop"])
    browser.wait_for("no such user")
    client.delete_access_point("cell")
    browser.wait_for("no such access point")


def assert_fits_a_narrow_window(browser):
    browser.resize(360, 800)
    overflow = "const e = document.documentElement; return e.scrollWidth - e.clientWidth"
    eventually(lambda: browser.driver.execute_script(overflow) == 0)
    browser.resize(1400, 1000)


def test_an_id_that_is_html_stays_text_in_every_view(server, client, show, browser):
    client.create_access_point(AccessPoint(MARKUP, [User(MARKUP, [1, 2])], [Channel(MARKUP)]))
    client.get_activity(MARKUP)
    client.report_outcome(MARKUP, 1, [Outcome(MARKUP, MARKUP, True)])
    browser.open(show("--server", server.address))
    for table, link in (("fleet", ".fleet a"), ("users", ".users a"), ("links", None)):
        browser.wait_for(MARKUP, f".{table} td")
        assert not browser.driver.find_elements("css selector", "img")
        if table != "fleet":
            browser.wait_for(MARKUP, ".epochs td")
            assert browser.texts(".title") == [MARKUP]
            assert browser.driver.title == f"{MARKUP} · aoisched"
        if link:
            browser.find(link).click()
    browser.wait_for("Why is it this old?")


def test_the_page_tells_of_a_server_that_is_away_and_recovers_by_itself(
    spawn_server, connect, show, browser
):
    server = spawn_server("--store", "store.db")
    client = connect(server)
    client.create_access_point(HALL)
    client.schedule("hall", 1)
    client.report_outcome("hall", 7, [])
    browser.open(show("--server", server.address, "--timeout", 1), "access-point", id="hall")
    browser.wait_for("7 epochs closed")
    server.kill()
    browser.wait_for("The scheduler is away", ".banner")
    browser.wait_for("as of", ".freshness")
    assert len(browser.rows("users")) == 3
    server.start()
    client.report_outcome("hall", 9, [])
    browser.wait_for("9 epochs closed")
    browser.wait_for("live", ".freshness")
    eventually(lambda: not any(browser.texts(".banner")))


def test_the_page_tells_of_a_refused_token_and_never_shows_it(
    start_server, connect, show, browser, tmp_path
):
    ours, other = "dashboard-secret-0123456789", "another-secret-0123456789"
    (tmp_path / "token").write_text(ours)
    server = start_server(listen=f"127.0.0.1:{free_port()}", tokens=[Token("other", other)])
    dashboard = show("--server", server.address, "--token-file", "token")
    browser.open(dashboard)
    browser.wait_for("refuses the dashboard's token", ".banner")
    assert ours not in browser.driver.page_source + dashboard.log
    server.stop()
    server = start_server(listen=server.address, tokens=[Token("dashboard", ours)])
    connect(server, token=ours).create_access_point(HALL)
    browser.wait_for("hall", ".fleet")


def test_one_command_shows_a_live_cell_and_ends_on_sigterm(show, browser, tmp_path):
    dashboard = show("--demo")
    browser.open(dashboard, "access-point", id="press-shop")
    eventually(lambda: browser.texts(".epochs .delivered"))

    def under(name):
        return fetch(urllib.request.Request(dashboard.url, headers={"Host": name}))

    assert "aoisched" in under("localhost")
    with pytest.raises(urllib.error.HTTPError, match="400"):
        under("dashboard.test")
    dashboard.process.send_signal(signal.SIGTERM)
    assert dashboard.process.wait(60) == 0
    assert [path.suffix for path in tmp_path.iterdir()] == [".log"]


def test_a_mistake_in_the_command_is_named(server):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for words, cause in (
            (["--listen", f"127.0.0.1:{taken.getsockname()[1]}"], "in use"),
            (["--listen", "0.0.0.0:0"], "--allow-public"),
            (["--listen", "nonsense"], "--listen"),
            (["--demo"], "takes no --server"),
        ):
            done = aoisched_here("dashboard", "--server", server.address, *words)
            assert done.returncode
            assert cause in done.stderr
