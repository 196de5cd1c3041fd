"""Blocks and measurements through the API: what is accepted, what is refused, and what is kept."""

import math
from dataclasses import replace

import pytest

from aoisched.client import (
    AccessPoint,
    AlreadyExistsError,
    Channel,
    InvalidArgumentError,
    Measurement,
    Report,
    User,
)
from tests.support.networks import HALL, WIFI
from tests.support.processes import Scrape


def test_blocks_read_back_and_other_blocks_are_no_repeat(client):
    client.create_access_point(WIFI)
    client.create_access_point(WIFI)
    assert client.get_access_point("wifi") == WIFI
    moved = [replace(WIFI.channels[0], blocks=[20]), *WIFI.channels[1:]]
    with pytest.raises(AlreadyExistsError):
        client.create_access_point(replace(WIFI, channels=moved))


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([0, -1], r"channel 'new': blocks\[1\] is -1; it must be from 0"),
        ([3, 4, 3], "channel 'new': block 3 is listed twice"),
        (range(1_025), "channel 'new': blocks: 1,025 is past the limit of 1,024"),
        (range(9, 1_025), "blocks of all channels: 1,025 is past the limit of 1,024"),
        ([1.5], r"channels\[0\].blocks\[0\] .* an integer"),
        ([2**31], r"channels\[0\].blocks\[0\] .* an integer of 32 bits"),
        (3, "blocks .* a list of integers"),
    ],
)
def test_malformed_blocks_are_refused_by_name_and_change_nothing(client, blocks, message):
    client.create_access_point(WIFI)
    with pytest.raises(InvalidArgumentError, match=message):
        client.update_access_point("wifi", channels=[Channel("new", blocks=blocks)])
    assert client.get_access_point("wifi") == WIFI


def test_a_report_whose_outcomes_share_a_block_is_refused(client):
    client.create_access_point(WIFI)
    with pytest.raises(InvalidArgumentError, match="'ru26-6' and 'ru106-2' share block 5"):
        client.report_outcome("wifi", 1, [("u0", "ru26-6", True), ("u1", "ru106-2", False)])
    client.report_outcome("wifi", 1, [("u0", "ru26-5", True), ("u1", "ru106-2", False)])
    assert sum(each.attempt_count for each in client.get_status("wifi").channels) == 2


@pytest.mark.parametrize("comes_back", [False, True])
def test_new_blocks_hold_from_the_first_undecided_epoch_even_after_a_restart(
    start_server, connect, tmp_path, comes_back
):
    server = start_server(store=(store := str(tmp_path / "store.db")))
    client = connect(server)
    apart = [Channel("a", blocks=[0]), Channel("b", blocks=[1])]
    client.create_access_point(replace(HALL, channels=apart))
    client.plan("hall", 1, 3)
    if comes_back:
        client.update_access_point("hall", remove_channel_ids=["b"])
    client.update_access_point("hall", channels=[Channel("b", blocks=[0, 1])])
    client.update_access_point("hall", users=[User("door", [1])])
    server.stop()
    client = connect(start_server(store=store))
    both = [("door", "a", True), ("fan", "b", True)]
    client.report_outcome("hall", 3, both)
    client.report_outcome("hall", 2, both)
    with pytest.raises(InvalidArgumentError, match="share block 0"):
        client.report_outcome("hall", 4, both)


def test_the_lower_bound_lets_a_block_carry_one_user(client):
    # On one perfect channel, three users take turns and have ages that add up to 6.
    users = [User(id, range(1, 9)) for id in "abc"]
    channels = [Channel(id, 0, 1, [7, n]) for n, id in enumerate("xyz")]
    client.create_access_point(AccessPoint("x", users, channels))
    assert client.get_lower_bound("x").lower_bound == pytest.approx(6)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (
            Measurement("fan", [1, math.inf]),
            r"measurements\[1\].signal_db\[1\] of user 'fan' is inf",
        ),
        (Measurement("fan", [-math.inf]), "of user 'fan' is -inf"),
        (Measurement("fan", [1e300]), "of user 'fan' is 1e"),
        (Measurement("fan", []), "has 0 values; it must have 1, or one for each of the 2 channels"),
        (Measurement("fan", [1, 2, 3]), "of user 'fan' has 3 values"),
        (Measurement("door", [1]), "measurements: user_id 'door' is not a user"),
        (Measurement("pump", [1]), "measurements: user_id 'pump' appears twice"),
        (Measurement("fan", ["loud"]), r"measurements\[1\].signal_db\[0\] .* a number"),
        (("fan", [1]), r"measurements\[1\] .* an aoisched.client.Measurement"),
    ],
)
def test_a_bad_measurement_is_refused_by_name_and_changes_nothing(client, bad, message):
    client.create_access_point(HALL)
    report = Report(2, [("pump", "11", True)], [Measurement("pump", [-60]), bad])
    for call in (
        lambda: client.report_outcome("hall", 2, report.outcomes, report.measurements),
        lambda: client.step("hall", 3, report),
        lambda: client.plan("hall", 3, 2, [Report(1, []), report]),
    ):
        with pytest.raises(InvalidArgumentError, match=message):
            call()
    assert client.get_status("hall").epoch_count == 0


def test_the_same_measurements_are_a_repeat_in_any_order_and_after_a_restart(
    start_server, connect, tmp_path
):
    server = start_server(store=(store := str(tmp_path / "store.db")))
    client = connect(server)
    client.create_access_point(HALL)
    measured = [Measurement("pump", [-60]), Measurement("fan", [math.nan, -71.5])]
    client.report_outcome("hall", 1, [], measured)
    before = client.get_status("hall")
    server.stop()
    client = connect(start_server(store=store))
    client.report_outcome("hall", 1, [], measured[::-1])
    assert client.get_status("hall") == before
    for other in (measured[:1], [measured[0], Measurement("fan", [math.nan, -72])], []):
        with pytest.raises(AlreadyExistsError):
            client.report_outcome("hall", 1, [], other)


def test_a_call_cannot_grow_without_limit_by_repeating_single_values(client):
    users, channels = [User(str(n), [1]) for n in range(100)], [Channel(str(m)) for m in range(256)]
    client.create_access_point(AccessPoint("x", users, channels))
    measured = [Measurement(user.id, [0]) for user in users]
    with pytest.raises(InvalidArgumentError, match="measurements × channels in one call"):
        client.plan("x", 0, 0, [Report(epoch, [], measured) for epoch in range(1, 170)])


def test_without_measurements_no_gain_is_shown(server, client):
    client.create_access_point(HALL)
    client.report_outcome("hall", 1, [("pump", "11", True)])
    assert client.get_status("hall").measurement_gain is None
    assert not Scrape(server).all("aoisched_measurement_gain_ratio")
