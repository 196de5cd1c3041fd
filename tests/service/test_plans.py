"""The rules for plans, through a real server."""

from collections import Counter
from dataclasses import replace

import pytest

from aoisched.client import (
    AccessPoint,
    AlreadyExistsError,
    Channel,
    EpochClosedError,
    InvalidArgumentError,
    Policy,
    Report,
    ResourceExhaustedError,
    Restriction,
    User,
)
from tests.support.networks import EVERY_POLICY, HALL
from tests.support.processes import Scrape

TEN = [User(f"u{n}", range(1, 31)) for n in range(10)]


def played(decisions, heard=lambda channel_id: True):
    return [Report(d.epoch, [(u, c, heard(c)) for u, c, _ in d.assignments]) for d in decisions]


@pytest.fixture
def hall(client):
    client.create_access_point(HALL)
    return client


def test_reports_that_follow_a_plan_keep_the_books_of_reports_sent_one_by_one(hall, server):
    hall.create_access_point(replace(HALL, id="twin"))
    first, second = hall.plan("hall", 100, 10), hall.plan("hall", 110, 10)
    assert [decision.epoch for decision in first + second] == list(range(100, 120))
    assert (hall.get_status("hall").epoch, hall.get_status("hall").epoch_count) == (100, 0)
    assert Scrape(server).value("aoisched_planned_epochs", access_point="hall") == 20
    reports = played(first + second, lambda channel_id: channel_id == "11")
    assert hall.plan("hall", 0, 0, reversed(reports)) == []
    for report in reports:
        hall.report_outcome("twin", report.epoch, report.outcomes)
    status, twin = hall.get_status("hall"), hall.get_status("twin")
    # Nothing was decided for the twin, so it differs in what is told of the decisions.
    assert (status.followed_share, twin.followed_share) == (1, 0)
    pairs = zip(twin.users, status.users, strict=True)
    users = [replace(user, recent_epochs=planned.recent_epochs) for user, planned in pairs]
    assert status == replace(twin, users=users, followed_share=1)
    assert (status.epoch_count, status.late_report_count, status.missing_report_count) == (20, 0, 0)


@pytest.mark.parametrize(
    ("spoilt", "error", "cause"),
    [
        ({"reports": [Report(3, [("x", "11", True)])]}, InvalidArgumentError, "epoch 3.*'x'"),
        ({"reports": [Report(2, [("fan", "11", True)])]}, AlreadyExistsError, "two different"),
        ({"epoch_count": 257}, InvalidArgumentError, "epoch_count: 257"),
        ({"epoch_count": -1}, InvalidArgumentError, "epoch_count is -1"),
        ({"first_epoch": 2}, EpochClosedError, "epoch 2 is closed"),
        ({"first_epoch": 2**63 - 3}, InvalidArgumentError, "last epoch"),
        ({"restrictions": [Restriction(99)]}, InvalidArgumentError, r"restrictions\[0\].epoch"),
        ({"restrictions": [Restriction(5, ["x"])]}, InvalidArgumentError, "'x' is not a user"),
    ],
)
def test_a_plan_that_is_refused_in_any_part_changes_nothing(hall, spoilt, error, cause):
    hall.plan("hall", 1, 1)
    before, call = hall.get_status("hall"), {"first_epoch": 5, "epoch_count": 3} | spoilt
    with pytest.raises(error, match=cause):
        hall.plan("hall", **call | {"reports": [Report(2, []), *spoilt.get("reports", [])]})
    assert hall.get_status("hall") == before


def test_the_work_in_one_plan_is_limited(client):
    users, channels = (
        [User(str(n), [1]) for n in range(2_000)],
        [Channel(str(m)) for m in range(64)],
    )
    client.create_access_point(AccessPoint("big", users, channels))
    with pytest.raises(InvalidArgumentError, match="epoch_count × channels × users"):
        client.plan("big", 1, 256)


def test_at_most_1024_epochs_are_open_however_far_the_jump(hall):
    hall.plan("hall", 1, 4)
    hall.plan("hall", 10**12, 4)
    status = hall.get_status("hall")
    assert status.epoch == 10**12 + 4 - 1_024 == status.missing_report_count + 1
    assert status.unreported_decision_count == 4


def test_a_planned_epoch_keeps_its_answer_in_every_call_and_after_a_restart(
    start_server, connect, tmp_path
):
    server = start_server(store=str(tmp_path / "store.db"))
    client = connect(server)
    client.create_access_point(replace(HALL, users=TEN))
    planned = client.plan("hall", 1, 8)
    client.update_access_point("hall", remove_user_ids=["u0", "u1"], policy=Policy("priced"))
    server.stop()
    client = connect(start_server(store=str(tmp_path / "store.db")))
    assert client.plan("hall", 5, 8, unavailable_channel_ids=["11"])[:4] == planned[4:]
    assert [client.schedule("hall", 3), client.step("hall", 7)] == [planned[2], planned[6]]
    client.plan("hall", 0, 0, played(planned))  # They name the two that left.
    assert client.get_status("hall").epoch_count == 8


@pytest.mark.parametrize("policy", EVERY_POLICY, ids=str)
def test_with_every_report_in_a_plan_of_one_is_schedules_answer(client, policy):
    for id in ("plans", "steps"):
        client.create_access_point(replace(HALL, id=id, policy=policy))
    reports = [None]
    for epoch in range(1, 30):
        planned = client.plan("plans", epoch, 1, filter(None, reports))
        assert planned == [client.step("steps", epoch, reports[0])]
        reports = played(planned, lambda channel_id, epoch=epoch: epoch % int(channel_id) % 3 > 0)


@pytest.mark.parametrize("policy", EVERY_POLICY, ids=str)
def test_a_plan_takes_turns_and_keeps_to_the_receivers(client, policy):
    channels = [Channel(str(m), known_success_rate=0.9) for m in range(5)]
    client.create_access_point(AccessPoint("a", TEN, channels, policy, max_transmissions=2))
    planned = client.plan("a", 1, 10) + client.plan("a", 11, 10)
    assert {len(decision.assignments) for decision in planned} == {2}
    grants = Counter(a.user_id for decision in planned for a in decision.assignments)
    assert sorted(grants.values()) == pytest.approx([4] * 10, abs=1)
    client.update_access_point("a", max_transmissions=0)
    assert len(client.plan("a", 21, 1)[0].assignments) == 5


def test_what_is_unavailable_holds_for_the_plan_or_for_one_epoch(hall):
    beacon = Restriction(2, unavailable_channel_ids=["11", "16"])
    planned = hall.plan("hall", 1, 4, unavailable_user_ids=["fan"], restrictions=[beacon])
    assert [len(decision.assignments) for decision in planned] == [2, 0, 2, 2]
    assert "fan" not in {a.user_id for decision in planned for a in decision.assignments}


def test_few_of_a_plans_transmissions_retry_a_jammed_channel(client):
    channels = [Channel("jammed", 3), Channel("good", 3), Channel("fair", 3)]
    client.create_access_point(AccessPoint("a", TEN, channels, Policy("priced", "link")))
    on_air, reports, wasted = client.plan("a", 1, 10), [], []
    for first in range(11, 1_000, 10):
        following = client.plan("a", first, 10, reports)
        reports = played(on_air, lambda id, first=first: id != "jammed" or first < 300)
        wasted += [not heard for r in reports for _, _, heard in r.outcomes if first > 500]
        on_air = following
    assert 0 < sum(wasted) < 0.05 * len(wasted)


def test_the_answers_that_are_kept_claim_their_memory(start_server, connect):
    client = connect(start_server(max_memory_mib=2))
    client.create_access_point(AccessPoint("a", TEN, [Channel(str(m)) for m in range(10)]))
    client.plan("a", 1, 256)
    with pytest.raises(ResourceExhaustedError, match="memory limit"):
        client.plan("a", 257, 256)
