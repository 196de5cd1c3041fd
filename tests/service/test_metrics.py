import asyncio
import select
import socket
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest

from aoisched.client import AccessPoint, Channel, NotFoundError, Outcome, Policy, Report, User
from aoisched.service.metrics.exporter import Exporter
from aoisched.service.settings import Address
from tests.support.networks import CELL, HALL
from tests.support.processes import Scrape, eventually, fetch


def test_a_scrape_shows_the_state_and_the_calls(server, client):
    client.create_access_point(HALL)
    client.report_outcome("hall", 1, [Outcome("pump", "11", True), Outcome("fan", "16", False)])
    client.schedule("hall", 4)
    client.report_outcome("hall", 3, [])
    with pytest.raises(NotFoundError):
        client.schedule("nowhere")
    scrape = Scrape(server)
    for name, labels, expected in [
        ("epochs_total", {}, 3),
        ("holding_cost_total", {}, 4 + 6 + 16),
        ("transmission_cost_total", {}, 0.75),
        ("missing_reports_total", {}, 2),
        ("late_reports_total", {}, 1),
        ("mean_age_epochs", {}, 11 / 3),
        ("max_age_epochs", {}, 4),
        ("max_age_ratio", {}, 4 / 3),
        ("users_never_served", {}, 0),
        ("user_age_epochs", {"user": "pump"}, 3),
        ("channel_success_ratio", {"channel": "16"}, 0.5),
        ("channel_attempts_total", {"channel": "16"}, 1),
        ("channel_deliveries_total", {"channel": "16"}, 0),
        ("policy_info", {"policy": "idx-v-r", "estimator": "channel"}, 1),
    ]:
        assert scrape.value(f"aoisched_{name}", access_point="hall", **labels) == expected, name
    assert scrape.value("aoisched_rpcs_total", method="Schedule", code="NOT_FOUND") == 1
    assert scrape.value("aoisched_rpc_duration_seconds_count", method="ReportOutcome") == 2
    assert scrape.all("aoisched_rpc_duration_seconds_bucket", le="5e-05")
    assert not scrape.all("aoisched_channel_price")


def test_prices_are_exported_and_links_are_not(server, client):
    client.create_access_point(
        AccessPoint("x", HALL.users, [Channel("c")], Policy("priced", "link"))
    )
    client.schedule("x")
    scrape = Scrape(server)
    assert scrape.value("aoisched_channel_price") == client.get_status("x").channels[0].price > 0
    assert not [sample for sample in scrape.samples if {"user", "channel"} <= set(sample.labels)]


def test_ids_stay_text_in_labels(server, client):
    odd = 'a"} 1\nevil_metric{x="\\'
    client.create_access_point(AccessPoint(odd, [User(odd, [1])], [Channel(odd)]))
    scrape = Scrape(server)
    assert scrape.value("aoisched_user_age_epochs", access_point=odd, user=odd) == 1
    assert not scrape.all("evil_metric")


def test_per_user_series_stop_at_the_limit_and_are_shared_out(start_server, connect):
    server = start_server(max_user_series=23)
    client = connect(server)
    for id in ("a", "b"):
        client.create_access_point(AccessPoint(id, [User(str(n), [1]) for n in range(50)]))
    client.create_access_point(HALL)
    scrape = Scrape(server)
    counts = [
        len(scrape.all("aoisched_user_age_epochs", access_point=id)) for id in ("a", "b", "hall")
    ]
    assert counts == [10, 10, 3]


def test_series_go_with_their_user_and_their_access_point(server, client):
    client.create_access_point(HALL)
    client.update_access_point("hall", remove_user_ids=["pump"])
    assert len(Scrape(server).all("aoisched_user_age_epochs")) == 2
    client.delete_access_point("hall")
    assert not [sample for sample in Scrape(server).samples if "access_point" in sample.labels]


def test_scrapes_that_overlap_share_one_page():
    async def run():
        release, renders = asyncio.Event(), []

        async def render():
            renders.append(None)
            await release.wait()
            return [b"page %d" % len(renders)]

        exporter = Exporter(Address("127.0.0.1", 0), render)
        url = f"http://127.0.0.1:{exporter.server_address[1]}/metrics"
        tasks = len(asyncio.all_tasks())
        for _ in range(20):
            with socket.create_connection(exporter.server_address) as abandoned:
                abandoned.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
        async with asyncio.timeout(60):
            while len(asyncio.all_tasks()) < tasks + 21:
                await asyncio.sleep(0.01)
        release.set()
        assert len(renders) == 1
        assert await asyncio.to_thread(fetch, url) == "page 2"
        exporter.stop()

    asyncio.run(run())


def test_scrapers_that_stay_silent_hold_only_so_many_threads(server):
    host, _, port = server.metrics_address.rpartition(":")
    with ExitStack() as silent:
        ends = [silent.enter_context(socket.create_connection((host, port))) for _ in range(65)]
        assert select.select(ends, [], [], 60)[0] == ends[-1:]

    def is_scraped():
        with suppress(OSError):
            return Scrape(server)

    assert eventually(is_scraped).value("aoisched_open_streams") == 0


def test_a_scrape_shows_how_fresh_each_user_was(server, client):
    client.create_access_point(CELL)
    client.schedule("cell", 1)
    last = Report(400, [Outcome("stop", "11", True), Outcome("lamp", "16", False)])
    client.plan("cell", 0, 0, [*(Report(epoch, []) for epoch in range(300, 400)), last])
    scrape = Scrape(server)
    for name, labels, expected in [
        ("users_missing_target", {}, 2),
        ("followed_ratio", {}, 0),
        ("user_epochs_total", {"user": "lamp"}, 400),
        ("user_age_sum_epochs_total", {"user": "lamp"}, 400 * 401 / 2),
        ("user_grants_total", {"user": "lamp"}, 1),
        ("user_deliveries_total", {"user": "lamp"}, 0),
        ("user_deliveries_total", {"user": "stop"}, 1),
        ("user_late_epochs_total", {"user": "stop"}, 380),
        ("user_peak_age_epochs", {"user": "stop"}, 400),
        (
            "user_age_percentile_epochs",
            {"user": "stop", "percentile": "50"},
            pytest.approx(200, 0.1),
        ),
        ("user_target_missed", {"user": "stop"}, 1),
        ("user_target_missed", {"user": "thermometer"}, 0),
    ]:
        assert scrape.value(f"aoisched_{name}", access_point="cell", **labels) == expected, name
    assert not scrape.all("aoisched_user_target_missed", user="lamp")


def test_a_slow_target_is_not_taken_for_a_neglected_user(server, client):
    client.create_access_point(replace(CELL, users=[CELL.users[1]]))
    for epoch in (1, 60_000):
        client.report_outcome("cell", epoch, [])
    scrape = Scrape(server)
    assert scrape.value("aoisched_max_age_ratio") == pytest.approx(0.5, abs=0.001)
    assert scrape.value("aoisched_users_never_served") == 0


def test_the_few_series_go_to_the_users_with_targets_and_name_those_that_miss(
    start_server, connect
):
    server = start_server(max_user_series=2)
    client = connect(server)
    stop, thermometer, _, lamp = CELL.users
    users = [lamp, *(replace(thermometer, id=str(n)) for n in range(50)), stop]
    client.create_access_point(replace(CELL, users=users))
    for epoch in (1, 400):
        client.report_outcome("cell", epoch, [])
    scrape = Scrape(server)
    assert [s.labels["user"] for s in scrape.all("aoisched_user_grants_total")] == ["0", "1"]
    assert scrape.value("aoisched_user_target_missed", user="stop") == 1
    assert len([sample for sample in scrape.samples if "user" in sample.labels]) == 2 * 11


def test_a_late_report_lowers_no_counter(server, client):
    client.create_access_point(CELL)
    sums = []
    for epoch in (1, 50, 2, 200):
        client.report_outcome("cell", epoch, [Outcome("stop", "11", True)])
        sums.append(Scrape(server).value("aoisched_user_age_sum_epochs_total", user="stop"))
    # The epochs from 137 on can still be reported. Until then the ages were 1, 1, 1…48 and 1…86.
    assert sums == [1, 1, 2, 2 + 48 * 49 / 2 + 86 * 87 / 2]
