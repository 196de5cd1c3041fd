"""The rules for epochs, over real gRPC."""

import pytest

from aoisched.client import (
    AccessPoint,
    AlreadyExistsError,
    Channel,
    EpochClosedError,
    EpochCost,
    InvalidArgumentError,
    Outcome,
    Policy,
    Report,
    User,
)
from tests.support.networks import HALL

PUMP_DELIVERED = Outcome("pump", "11", True)
VALVE_LOST = Outcome("valve", "16", False)


@pytest.fixture(autouse=True)
def hall(client):
    client.create_access_point(HALL)


def ages(client):
    return [user.age for user in client.get_status("hall").users]


def test_the_first_epoch_may_be_any_number_and_zero_means_the_first_open_one(client):
    assert client.schedule("hall", 10**15).epoch == 10**15
    assert (ages(client), client.get_status("hall").holding_cost) == ([1, 1, 1], 0)
    assert client.schedule("hall", 0).epoch == 10**15
    client.report_outcome("hall", 10**15, [])
    assert client.schedule("hall", 0).epoch == 10**15 + 1


def test_a_report_needs_no_schedule_and_only_what_it_lists_is_charged(client):
    assert client.report_outcome("hall", 5, [PUMP_DELIVERED]) == EpochCost(5, 1 + 1 + 2, 0.5)
    assert client.schedule("hall", 6).assignments
    assert client.report_outcome("hall", 6, []) == EpochCost(6, 1 + 3 + 2, 0)
    status = client.get_status("hall")
    assert (status.epoch, status.holding_cost, status.transmission_cost) == (7, 10, 0.5)
    assert [(c.attempt_count, c.success_count) for c in status.channels] == [(1, 1), (0, 0)]


@pytest.mark.parametrize("gap", [4, 64, 65, 10**12])
def test_a_gap_ages_everyone_is_charged_in_full_and_teaches_nothing(client, gap):
    client.schedule("hall", 1)
    client.schedule("hall", 1 + gap)
    status = client.get_status("hall")
    assert ages(client) == [1 + gap] * 3
    assert status.holding_cost == (15 + 22 + 14) + (gap - 4) * (8 + 9 + 20)
    assert (status.epoch_count, status.missing_report_count) == (gap, gap)
    assert [c.estimated_success_rate for c in status.channels] == [1, 1]


def test_the_latest_scheduled_epoch_keeps_its_answer_whatever_comes_between(client):
    client.schedule("hall", 1)
    first = client.schedule("hall", 4)
    client.report_outcome("hall", 3, [Outcome("valve", "11", True)])
    assert client.schedule("hall", 4, unavailable_user_ids=["valve"]) == first
    client.report_outcome("hall", 4, [])
    assert client.schedule("hall", 4) == first
    assert client.get_status("hall").epoch == 5


def test_a_report_repeated_in_any_order_counts_once_and_a_different_one_is_refused(client):
    cost = client.report_outcome("hall", 1, [PUMP_DELIVERED, VALVE_LOST])
    client.report_outcome("hall", 2, [])
    before = client.get_status("hall")
    assert client.report_outcome("hall", 1, [VALVE_LOST, PUMP_DELIVERED]) == cost
    with pytest.raises(AlreadyExistsError, match="epoch 1"):
        client.report_outcome("hall", 1, [PUMP_DELIVERED, VALVE_LOST._replace(delivered=True)])
    assert client.get_status("hall") == before


def test_a_late_delivery_lowers_the_age_and_leaves_the_holding_cost(client):
    client.schedule("hall", 1)
    client.schedule("hall", 10)
    charged = client.get_status("hall").holding_cost
    assert client.report_outcome("hall", 7, [PUMP_DELIVERED, VALVE_LOST]) == EpochCost(7, 37, 0.75)
    assert client.report_outcome("hall", 2, [PUMP_DELIVERED]) == EpochCost(2, 7, 0.5)
    status = client.get_status("hall")
    assert ages(client) == [3, 10, 10]
    assert (status.holding_cost, status.transmission_cost) == (charged, 1.25)
    assert (status.late_report_count, status.channels[0].attempt_count) == (2, 2)


def test_only_the_latest_64_epochs_can_be_reported_and_the_refusal_gives_the_current(client):
    client.schedule("hall", 1)
    client.schedule("hall", 100)
    client.report_outcome("hall", 36, [])
    for too_old in (
        lambda: client.report_outcome("hall", 35, []),
        lambda: client.schedule("hall", 99),
    ):
        with pytest.raises(EpochClosedError) as refused:
            too_old()
        assert refused.value.current_epoch == 100


def test_a_report_may_name_a_user_and_a_channel_that_have_left(client):
    client.schedule("hall", 1)
    client.update_access_point("hall", remove_user_ids=["valve"], remove_channel_ids=["11"])
    cost = client.report_outcome("hall", 1, [PUMP_DELIVERED, VALVE_LOST])
    assert cost.transmission_cost == 0.75
    assert ages(client) == [1, 2]
    assert client.get_status("hall").channels[0].attempt_count == 1
    client.schedule("hall", 200)
    with pytest.raises(InvalidArgumentError, match="'valve' is not a user"):
        client.report_outcome("hall", 200, [VALVE_LOST])


@pytest.mark.parametrize(
    ("report", "epoch", "busy", "error", "cause"),
    [
        (Report(9, [Outcome("ghost", "11", True)]), 10, [], InvalidArgumentError, "'ghost'"),
        (Report(9, [Outcome("pump", "99", True)]), 10, [], InvalidArgumentError, "'99'"),
        (Report(9, [PUMP_DELIVERED, ("pump", "16", True)]), 10, [], InvalidArgumentError, "twice"),
        (Report(9, [PUMP_DELIVERED, ("fan", "11", True)]), 10, [], InvalidArgumentError, "twice"),
        (Report(9, [Outcome("pump", "11", None)]), 10, [], InvalidArgumentError, "UNSPECIFIED"),
        (Report(9, [Outcome("pump", "11", "false")]), 10, [], InvalidArgumentError, "'false'"),
        (Report(0, []), 10, [], InvalidArgumentError, "epoch is 0"),
        (Report(2**63 - 1, []), 0, [], InvalidArgumentError, "9223372036854775806"),
        (Report(9, [PUMP_DELIVERED]), -1, [], InvalidArgumentError, "epoch is -1"),
        (Report(9, [PUMP_DELIVERED]), 10, ["ghost"], InvalidArgumentError, "unavailable_user_ids"),
        (Report(9, [PUMP_DELIVERED]), 9, [], EpochClosedError, "current epoch is 3"),
    ],
)
def test_a_refused_step_applies_neither_half(client, report, epoch, busy, error, cause):
    client.schedule("hall", 3)
    before = client.get_status("hall")
    with pytest.raises(error, match=cause):
        client.step("hall", epoch, report, unavailable_user_ids=busy)
    assert client.get_status("hall") == before
    assert client.step("hall", 0, Report(3, [])).epoch == 4


def test_an_update_keeps_the_ages_counts_and_places_of_those_that_stay(client):
    client.report_outcome("hall", 1, [PUMP_DELIVERED, VALVE_LOST])
    client.report_outcome("hall", 2, [])
    status = client.update_access_point(
        "hall",
        users=[User("new", [5]), User("valve", [7, 70])],
        channels=[Channel("21"), Channel("16", 2)],
        remove_user_ids=["pump", "never-there"],
        remove_channel_ids=["11"],
        policy=Policy("m-T"),
    )
    assert [(user.id, user.age) for user in status.users] == [("valve", 3), ("fan", 3), ("new", 1)]
    assert [(c.id, c.estimated_success_rate) for c in status.channels] == [("16", 0.5), ("21", 1)]
    assert client.get_access_point("hall") == AccessPoint(
        "hall",
        [User("valve", [7, 70]), HALL.users[2], User("new", [5])],
        [Channel("16", 2), Channel("21")],
        Policy("m-T"),
    )


def test_the_recent_cost_follows_the_latest_epochs(client):
    client.schedule("hall", 1)
    client.schedule("hall", 100_000)
    assert client.get_status("hall").recent_cost == pytest.approx(37, rel=1e-3)
    client.update_access_point("hall", remove_user_ids=["fan"])
    client.schedule("hall", 100_500)
    assert client.get_status("hall").recent_cost == pytest.approx((37 + 17) / 2, rel=1e-3)
