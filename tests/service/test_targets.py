"""Age targets through the API: what is accepted, what is kept, and what is told."""

import math
from dataclasses import replace

import pytest

from aoisched.client import (
    AccessPoint,
    AgePercentiles,
    AgeTarget,
    AlreadyExistsError,
    Channel,
    Condition,
    InvalidArgumentError,
    Outcome,
    Policy,
    Report,
    TargetState,
    User,
)
from tests.support.networks import CELL, EVERY_POLICY


def test_targets_and_costs_read_back_as_they_were_given(client):
    client.create_access_point(CELL)
    assert client.get_access_point("cell") == CELL
    status = client.get_status("cell")
    assert [user.target for user in status.users] == [user.target for user in CELL.users]
    assert [user.target_state for user in status.users] == [TargetState.UNDECIDED] * 3 + [None]
    assert (status.epoch_seconds, status.followed_share) == (0.001, 1)
    assert {user.condition for user in status.users} == {Condition.SERVED}
    # Only `arm` and `lamp` have costs, and theirs at age 1 are 1.5 and 2.
    assert client.report_outcome("cell", 1, []).holding_cost == 3.5


def test_a_create_with_another_target_or_epoch_length_is_no_repeat(client):
    client.create_access_point(CELL)
    client.create_access_point(CELL)
    stop, *rest = CELL.users
    for other in (
        replace(CELL, epoch_seconds=0.002),
        replace(CELL, users=[replace(stop, target=AgeTarget(20, 0.01)), *rest]),
        replace(CELL, users=[replace(stop, holding_costs=[0]), *rest]),
    ):
        with pytest.raises(AlreadyExistsError):
            client.create_access_point(other)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (None, "holding_costs is empty"),
        (AgeTarget(), "target is empty"),
        (AgeTarget(20), "late_share is 0.0; with max_age_epochs it must be at least 1e-09"),
        (AgeTarget(20, 1), "late_share is 1.0"),
        (AgeTarget(20, math.nan), "late_share is nan"),
        (AgeTarget(0, 0.1, 5), "no max_age_epochs to be late for"),
        (AgeTarget(-1, 0.1), "max_age_epochs is -1"),
        (AgeTarget(2**62, 0.1), "max_age_epochs is 4611686018427387904"),
        (AgeTarget(mean_age_epochs=0.5), "mean_age_epochs is 0.5; it must be from 1"),
        (AgeTarget(mean_age_epochs=math.inf), "mean_age_epochs is inf"),
        (AgeTarget(mean_age_epochs=math.nan), "mean_age_epochs is nan"),
        (AgeTarget(2.5, 0.1), r"users\[0\].target.max_age_epochs .* an integer"),
        ({"max_age_epochs": 2}, r"users\[0\].target .* an aoisched.client.AgeTarget"),
    ],
)
def test_a_malformed_target_is_refused_by_name_and_changes_nothing(client, target, message):
    client.create_access_point(CELL)
    with pytest.raises(InvalidArgumentError, match=message):
        client.update_access_point("cell", users=[User("new", target=target)], epoch_seconds=1)
    assert client.get_access_point("cell") == CELL


@pytest.mark.parametrize("seconds", [-1, math.nan, math.inf])
def test_an_epoch_length_must_be_a_time(client, seconds):
    with pytest.raises(InvalidArgumentError, match=f"epoch_seconds is {seconds}"):
        client.create_access_point(replace(CELL, epoch_seconds=seconds))


def test_a_policy_that_cannot_heed_targets_refuses_them(client):
    client.create_access_point(CELL)
    for policy in EVERY_POLICY:
        if policy.name in ("idx-v-r", "priced") and policy.estimator != "empirical":
            client.update_access_point("cell", policy=policy)
            assert client.get_access_point("cell").policy == policy
        else:
            with pytest.raises(InvalidArgumentError, match="user 'stop' has a target, which the"):
                client.update_access_point("cell", policy=policy)
    with pytest.raises(InvalidArgumentError, match="'m-S' cannot heed; use idx-v-r or priced"):
        client.create_access_point(replace(CELL, id="other", policy=Policy("m-S")))


def test_a_status_has_the_totals_of_the_ages(client):
    users = [User("a", target=AgeTarget(2, 0.1)), User("b", [1])]
    client.create_access_point(AccessPoint("x", users, [Channel("c")]))
    client.report_outcome("x", 11, [Outcome("a", "c", False)])
    client.report_outcome("x", 14, [Outcome("a", "c", True, sample_age_epochs=1)])
    client.report_outcome("x", 16, [Outcome("b", "c", empty=True)])
    a, b = client.get_status("x").users
    # The ages of `a` were 1, 2, 3, 4, 2, 3.
    assert (a.epoch_count, a.age_sum, a.late_epoch_count, a.peak_age) == (6, 15, 3, 4)
    assert (a.grant_count, a.delivery_count, a.last_grant_epoch) == (2, 1, 14)
    assert (a.mean_age, a.late_share, a.age_percentiles) == (2.5, 0.5, AgePercentiles(2, 4, 4, 4))
    assert (b.age_sum, b.late_epoch_count, b.grant_count, b.delivery_count) == (21, 0, 1, 0)
    client.report_outcome("x", 12, [Outcome("a", "c", True)])
    a, _ = client.get_status("x").users
    # Now they were 1, 2, 1, 2, 2, 3.
    assert (a.age_sum, a.late_epoch_count, a.peak_age, a.last_grant_epoch) == (11, 1, 3, 14)


def test_a_radio_on_its_fallback_shows_as_not_following(client):
    client.create_access_point(replace(CELL, users=[User(id, [1, 2, 9]) for id in "abcd"]))

    def play(first, radio):
        for start in range(first, first + 1_000, 200):
            reports = [
                Report(d.epoch, radio(d.assignments)) for d in client.plan("cell", start, 200)
            ]
            client.plan("cell", 0, 0, reports)
        return client.get_status("cell")

    # A user that leaves its grant unused is no fault of the radio's.
    assert play(1, lambda grants: [(*g[:2], True) for g in grants[1:]]).followed_share == 1
    other = {"11": "16", "16": "11"}
    status = play(1_001, lambda grants: [(g[0], other[g[1]], True) for g in grants])
    assert status.followed_share < 0.02
    assert status.users[0].recent_epochs.fallback == 1 - status.followed_share
    assert play(2_001, lambda grants: [(*g[:2], True) for g in grants]).followed_share > 0.98
    undecided = [Report(epoch, [("a", "11", True)]) for epoch in range(3_001, 4_001)]
    client.plan("cell", 0, 0, undecided)
    assert client.get_status("cell").followed_share < 0.02


def test_targets_and_their_evidence_survive_a_restart(start_server, connect, tmp_path):
    server = start_server(store=(store := str(tmp_path / "store.db")))
    client = connect(server)
    client.create_access_point(CELL)
    for epoch in range(1, 900, 2):
        if epoch == 401:
            joining = [User("door", target=AgeTarget(3, 0.5))]
            client.update_access_point("cell", users=joining, epoch_seconds=0.01)
        client.report_outcome("cell", epoch, [("arm", "11", True)])
    before = client.get_access_point("cell"), client.get_status("cell")
    assert before[1].users[0].target_state == TargetState.MISSED
    server.stop()
    client = connect(start_server(store=store))
    assert (client.get_access_point("cell"), client.get_status("cell")) == before
