"""Blocks and measurements in the libraries and the drivers. In Python and C++."""

import math
from collections import Counter
from dataclasses import replace

import pytest

from aoisched.client import (
    Absence,
    Channel,
    InvalidArgumentError,
    Measurement,
    Outcome,
    RoundRobin,
    SchedulerError,
    User,
    resource_units,
)
from aoisched.service.calls import convert
from tests.support.networks import HALL, WIFI, share_a_block
from tests.support.processes import free_port
from tests.support.puppets import Compiled


@pytest.fixture(params=["python", "c++"])
def language(request):
    return request.param


@pytest.fixture
def received(monkeypatch):
    """The measurements that reach the server, by epoch."""
    found, to_report = {}, convert.to_report

    def noting(message):
        found[message.epoch] = {each.user_id: each.signal_db[:] for each in message.measurements}
        return to_report(message)

    monkeypatch.setattr(convert, "to_report", noting)
    return found


def test_the_layouts_are_those_of_the_standard():
    for mhz, counts in {
        20: [9, 4, 2, 1],
        40: [18, 8, 4, 2, 1],
        80: [37, 16, 8, 4, 2, 1],
        160: [74, 32, 16, 8, 4, 2, 1],
    }.items():
        assert list(Counter(unit.tones for unit in resource_units(mhz)).values()) == counts
    blocks = {unit.id: unit.blocks for unit in resource_units(80)}
    assert [blocks[f"ru52-{n}"] for n in (1, 2, 3, 4)] == [(0, 1), (2, 3), (5, 6), (7, 8)]
    assert (blocks["ru106-2"], blocks["ru484-2"]) == ((5, 6, 7, 8), tuple(range(19, 37)))
    assert [id for id, own in blocks.items() if 18 in own] == ["ru26-19", "ru996-1"]
    with pytest.raises(InvalidArgumentError, match="20, 40, 80 or 160"):
        resource_units(30)


def test_the_cpp_library_has_the_same_layouts(server):
    with Compiled(server.address, HALL) as program:
        for mhz in (20, 40, 80, 160):
            units = [" ".join(map(str, [unit.id, *unit.blocks])) for unit in resource_units(mhz)]
            assert program.call("resource_units", mhz).split(",")[:-1] == units
        with pytest.raises(SchedulerError, match="20, 40, 80 or 160"):
            program.call("resource_units", 30)


@pytest.mark.parametrize("count", [1, 9, 18, 22])
def test_round_robin_takes_turns_fills_the_spectrum_and_gives_everyone_every_unit(count):
    wifi, turns = replace(WIFI, users=[User(str(n), [1]) for n in range(count)]), RoundRobin()
    epochs = [turns(wifi) for _ in range(3_000)]
    widths = {channel.id: len(channel.blocks) for channel in wifi.channels}
    for pairs in epochs:
        assert not share_a_block(wifi, dict(pairs).values())
        assert len(pairs) == count or sum(widths[channel] for _, channel in pairs) == 9
    grants = Counter(user for pairs in epochs for user, _ in pairs)
    assert max(grants.values()) - min(grants.values()) <= 1
    assert len({pair for pairs in epochs for pair in pairs}) == count * 16


def test_the_fallback_is_round_robin_on_the_units_that_are_there(start_driver):
    wifi = replace(WIFI, channels=[*WIFI.channels, Channel("other-band")], max_transmissions=7)
    absences = [Absence(3, [0], channel_ids=["ru26-2", "ru106-2"])]
    driver = start_driver(wifi, f"127.0.0.1:{free_port()}", absences=absences)
    turns = RoundRobin(absences)
    assert driver.play(range(200), waits=False) == [turns(wifi) for _ in range(200)]
    assert driver.statistics().dropped_reports == 0


def test_a_plan_that_an_update_makes_overlap_loses_the_later_grant(start_driver, client):
    apart = replace(HALL, channels=[Channel("a", blocks=[0]), Channel("b", blocks=[1])])
    driver = start_driver(apart, frame=6, lock_step=True)
    first = driver.assignments(0)
    driver.update(replace(HALL, channels=[Channel("a", blocks=[0]), Channel("b", blocks=[0, 1])]))
    driver.report(0, [Outcome(*grant, True) for grant in reversed(first)])
    assert [len(grants) for grants in [first, *driver.play(range(1, 4))]] == [2, 1, 1, 1]
    driver.close()
    assert driver.statistics().dropped_reports == 0
    assert sum(each.attempt_count for each in client.get_status("hall").channels) == 5


def test_an_outcome_that_shares_a_block_costs_only_itself(start_driver, client):
    driver = start_driver(WIFI)
    channels = "ru52-1", "ru26-2", "ru26-3"
    driver.report(0, [Outcome(f"u{n}", id, True) for n, id in enumerate(channels)])
    assert "outcomes[1].channel_id 'ru26-2' shares a block" in driver.statistics().error
    driver.close()
    used = {each.id for each in client.get_status("wifi").channels if each.attempt_count}
    assert (used, driver.statistics().dropped_reports) == ({"ru52-1", "ru26-3"}, 1)


@pytest.mark.parametrize(
    ("bad", "named"),
    [
        (Measurement("fan", [1, -math.inf]), "signal_db of user 'fan' has the value -inf"),
        (Measurement("fan", [1, 2, 3]), "signal_db of user 'fan' has 3 values"),
        (Measurement("fan", []), "signal_db of user 'fan' has 0 values"),
        (Measurement("door", [1]), "user_id 'door' is not a user"),
        (Measurement("pump", [1]), "user_id 'pump' appears twice"),
    ],
)
def test_a_bad_measurement_costs_only_itself(start_driver, client, received, bad, named):
    driver = start_driver(HALL)
    measured = [Measurement("pump", [-60]), bad, Measurement("valve", [3, 4])]
    driver.report(0, [Outcome("pump", "11", True)], measured)
    assert f"measurements[1].{named}" in driver.statistics().error
    driver.close()
    assert received == {1: {"pump": [-60], "valve": [3, 4]}}
    assert client.get_status("hall").channels[0].attempt_count == 1
    assert driver.statistics().dropped_reports == 1


@pytest.mark.parametrize("language", ["python"])
@pytest.mark.parametrize("bad", [[("fan", 3)], [Measurement("fan", [None])], None])
def test_measurements_of_a_wrong_type_cost_no_outcome(start_driver, client, bad):
    driver = start_driver(HALL)
    driver.report(0, [Outcome("pump", "11", True)], bad)
    assert "measurements" in driver.statistics().error
    driver.close()
    assert client.get_status("hall").channels[0].attempt_count == 1


def test_values_follow_their_channels_whatever_order_the_server_has(start_driver, client, received):
    a, b, c = map(Channel, "abc")
    client.create_access_point(replace(HALL, channels=[b, a]))
    driver = start_driver(replace(HALL, channels=[a, b]))
    driver.report(0, [], [Measurement("fan", [1, 2]), Measurement("pump", [9])])
    driver.update(replace(HALL, channels=[c, a, b]))
    driver.report(1, [], [Measurement("fan", [3, 1, 2])])
    driver.close()
    assert [each.id for each in client.get_status("hall").channels] == ["b", "a", "c"]
    assert received == {1: {"fan": [2, 1], "pump": [9]}, 2: {"fan": [2, 1, 3]}}


def test_a_refused_update_spoils_no_report_with_measurements(start_driver, client, received):
    driver = start_driver(HALL, frame=5)
    driver.play([0])
    users, channels = [*HALL.users, User("door", [2, 1])], [Channel("5"), *HALL.channels]
    driver.update(replace(HALL, users=users, channels=channels))
    measured = [Measurement("door", [1]), Measurement("fan", [5, 11, 16])]
    driver.report(1, [Outcome("fan", "11", True)], measured)
    driver.close()
    assert received[2] == {"fan": [11, 16]}
    assert client.get_status("hall").epoch_count == 2


def test_a_backlog_of_measurements_is_sent_in_calls_that_fit(start_driver, client):
    users, channels = [User(str(n), [1]) for n in range(400)], [Channel(str(m)) for m in range(200)]
    driver = start_driver(replace(HALL, users=users, channels=channels))
    for slot in range(60):
        driver.report(slot, [], [Measurement(user.id, [slot]) for user in users])
    driver.close()
    assert (client.get_status("hall").epoch_count, driver.statistics().dropped_reports) == (60, 0)
