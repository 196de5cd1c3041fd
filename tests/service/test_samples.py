"""Old samples and empty answers, through a real server."""

import pytest

from aoisched.client import (
    AlreadyExistsError,
    Condition,
    InvalidArgumentError,
    Outcome,
    Report,
)
from tests.support.networks import HALL
from tests.support.processes import Scrape, aoisched


def old(age, user_id="pump"):
    return [Outcome(user_id, "11", True, sample_age_epochs=age)]


EMPTY = [Outcome("pump", "11", False, empty=True)]


@pytest.fixture
def hall(client):
    client.create_access_point(HALL)
    client.schedule("hall", 1)
    return client


def age_after(client, epoch, outcomes):
    client.report_outcome("hall", epoch, outcomes)
    return client.get_status("hall").users[0].age


def test_a_delivery_sets_the_age_by_its_sample_and_never_raises_it(hall):
    assert age_after(hall, 20, old(4)) == 5
    assert age_after(hall, 21, old(2**63 - 1)) == 6
    assert age_after(hall, 30, []) == 15
    assert age_after(hall, 25, old(2)) == 8  # Late: it was taken in epoch 23.


def test_an_empty_answer_costs_a_transmission_shows_the_link_and_refreshes_nothing(hall, server):
    assert age_after(hall, 9, EMPTY) == 10
    status = hall.get_status("hall")
    channel = status.channels[0]
    assert (channel.attempt_count, channel.success_count, channel.empty_count) == (1, 1, 1)
    assert (status.transmission_cost, channel.estimated_success_rate) == (0.5, 1)
    assert Scrape(server).value("aoisched_channel_empty_polls_total", channel="11") == 1


def test_a_repeat_must_say_the_same_of_its_samples(hall):
    assert age_after(hall, 9, old(3)) == age_after(hall, 9, old(3)) == 4
    for other in (old(0), old(2), EMPTY):
        with pytest.raises(AlreadyExistsError):
            hall.report_outcome("hall", 9, other)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"delivered": True, "sample_age_epochs": -1}, "sample_age_epochs of user 'pump' is -1"),
        ({"delivered": False, "sample_age_epochs": 2}, "only RESULT_DELIVERED"),
        ({"delivered": False, "sample_age_epochs": 2, "empty": True}, "only RESULT_DELIVERED"),
        ({"delivered": True, "sample_age_epochs": 1.5}, "sample_age_epochs is 1.5"),
        ({"delivered": True, "empty": True}, "delivered must be False"),
    ],
)
def test_a_bad_value_is_refused_by_name(hall, fields, cause):
    with pytest.raises(InvalidArgumentError, match=cause):
        hall.plan("hall", 0, 0, [Report(1, [Outcome("pump", "11", **fields)])])
    assert hall.get_status("hall").epoch_count == 0


def test_the_status_shows_each_users_rhythm_and_fault_and_no_gap_that_misleads(hall, server):
    assert hall.get_status("hall").users[0].sampling is None
    report, sent = None, None
    for epoch in range(1, 400):
        outcomes = []
        for user, channel, _ in hall.step("hall", epoch, report).assignments:
            if user == "pump":
                age, is_new = epoch % 7, sent != epoch // 7
                sent = epoch // 7
                more = {"sample_age_epochs": age} if is_new else {"empty": True}
                outcomes.append(Outcome(user, channel, is_new, **more))
            elif user == "valve":
                outcomes.append(Outcome(user, channel, True))
        report = Report(epoch, outcomes)
    pump, valve, fan = hall.get_status("hall").users
    assert (pump.sampling.periodic, round(pump.sampling.interval_epochs, 1)) == (True, 7)
    assert (valve.sampling.periodic, valve.sampling.interval_epochs) == (False, pytest.approx(1))
    assert (pump.condition, fan.condition) == (Condition.SERVED, Condition.NOT_ANSWERING)
    assert Scrape(server).value("aoisched_users_not_answering") == 1
    shown = aoisched("status", "hall", "--server", server.address).stdout
    for text in ("every 7.0", "on demand", "does not answer", "takes all samples to be fresh"):
        assert text in shown
    assert "gap" not in shown
