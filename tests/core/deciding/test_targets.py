"""Age targets are met, and one that cannot be met costs the other users nothing."""

import numpy as np
import pytest

from aoisched.core.access_point import AccessPoint
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import AgeTarget, Channel, Config, PolicyChoice, User
from tests.benchmarks.targets import EACH_SLOT, FRAMES, ages_of, mix, shares_used
from tests.support.networks import ask, drive, tell

BOTH = pytest.mark.parametrize("policy", ["idx-v-r", "priced+link"])
TIMINGS = pytest.mark.parametrize("timing", [EACH_SLOT, FRAMES], ids=["each slot", "frames"])
LINEAR = {"kind": "linear", "ages": 500}
EPOCHS = 8_000


def assert_met(users, ages):
    """A run this short has too few late epochs to judge one user by, so each kind is pooled."""
    used = shares_used(users, ages)
    kinds = np.array([str(user["target"]) for user in users])
    for kind in set(kinds):
        worst = used[kinds == kind].max() if "mean_age" in kind else used[kinds == kind].mean()
        assert worst <= 1, kind


def cell(*users, cost=0, policy=()):
    return AccessPoint(Config.of("cell", users, [Channel("c0", cost)], PolicyChoice(*policy)))


@BOTH
@pytest.mark.parametrize(("load", "timing"), [(0.85, EACH_SLOT), (0.75, FRAMES)], ids=str)
def test_a_mix_is_met_at_a_load_at_which_round_robin_fails(policy, load, timing):
    users = mix(load, timing, seed=1)
    assert_met(users, ages_of(users, timing, policy, 1, EPOCHS)[0])
    assert shares_used(users, ages_of(users, timing, "round-robin", 1, 500)[0]).max() > 1.2


@pytest.mark.parametrize(
    ("timing", "policy"), [(EACH_SLOT, "idx-v-r"), (FRAMES, "priced+link")], ids=str
)
def test_dead_users_and_impossible_targets_cost_nobody_else_a_target(timing, policy):
    deadline = {"max_age": 5, "late_share": 0.001}
    hopeless = [
        {"id": "dead", "count": 3, "target": deadline, "outages": [{"kind": "dead"}]},
        {"id": "weak", "target": deadline, "link_quality": 0.3},
        {"id": "greedy", "target": {"mean_age": 1}, "link_quality": 0.7},
    ]
    users = mix(0.65, timing, seed=2)
    assert_met(users, ages_of(users + hopeless, timing, policy, 2, EPOCHS)[0])


@BOTH
def test_holding_costs_get_all_that_targets_leave_and_no_more(policy):
    users = mix(0.5, EACH_SLOT, seed=3)
    rich = {"id": "rich", "count": 20, "holding_costs": LINEAR | {"scale": 1e9}}
    ages, _ = ages_of([*users, rich], EACH_SLOT, policy, 3, EPOCHS)
    assert_met(users, ages)
    # Their links are perfect, so each grant shows as an age of 1. Four channels are on offer.
    assert (ages[:, len(users) :] == 1).sum(axis=1).mean() > 0.35 * 4


@BOTH
@pytest.mark.parametrize(
    ("target", "fewest"),
    [
        ({"mean_age": 50}, 1 / (0.8 * 99)),  # A delivery every 2·50 − 1 epochs, at 80%.
        ({"max_age": 100, "late_share": 0.01}, 1 / (0.8 * 101)),
    ],
)
def test_where_transmissions_cost_a_target_takes_hardly_more_than_it_must(policy, target, fewest):
    users = [{"id": n, "target": target, "link_quality": 0.8} for n in range(10)]
    ages, world = ages_of(users, EACH_SLOT, policy, 4, 5_000, transmission_cost=1)
    assert_met(users, ages)
    assert world.books.transmission_cost / 8_000 < 1.12 * 10 * fewest


@BOTH
def test_targets_hold_beside_budgets_sensors_and_absences(policy):
    users = [
        {"id": "stop", "target": {"max_age": 20, "late_share": 0.01}, "link_quality": 0.8},
        {"id": "battery", "target": {"mean_age": 12}, "max_grant_share": 0.07},
        {"id": "probe", "target": {"mean_age": 9}, "sampling": {"kind": "periodic", "period": 10}},
    ]
    others = [
        {"id": "starved", "target": {"mean_age": 2}, "max_grant_share": 0.02},
        {"id": "rest", "count": 30, "holding_costs": LINEAR},
    ]
    ages, _ = ages_of(users + others, EACH_SLOT, policy, 5, 4_000)
    assert_met(users, ages)
    assert np.sum(ages[:, 1] == 1) <= 0.07 * 4_000 + 8
    assert 0.015 * 4_000 < np.sum(ages[:, 3] == 1) <= 0.02 * 4_000 + 8


def test_a_user_that_is_due_is_served_as_soon_as_it_is_available():
    access_point = cell(User("u0", [], target=AgeTarget(20, 0.01)), User("u1", range(500)))
    for _ in range(100):
        epoch, [(user, channel, _)] = ask(access_point, Question(0, ["u0"]))
        assert user == "u1"
        tell(access_point, Report(epoch, [(user, channel, True)]))
    assert ask(access_point, Question()).assignments[0][0] == "u0"


@pytest.mark.parametrize("policy", [(), ("priced", "link")], ids=str)
def test_a_deadline_of_a_minute_at_a_millisecond_needs_no_table(policy):
    access_point = cell(User("u0", [], target=AgeTarget(60_000, 0.001)), cost=1, policy=policy)
    granted, reports = [], []
    for first in range(1, 190_000, 250):
        decisions = access_point.handle(reports, Question(first, plan_length=250)).decisions
        reports = [Report(e, [(u, c, True) for u, c, _ in grants]) for e, grants in decisions]
        granted += [epoch for epoch, grants in decisions if grants]
    assert len(granted) <= 6
    assert np.diff([0, *granted, 190_000]).max() <= 60_000


@pytest.mark.parametrize("policy", [(), ("priced", "link")], ids=str)
def test_a_restart_changes_no_decision(policy):
    targets = [AgeTarget(12, 0.01), AgeTarget(0, 0, 4.5), AgeTarget(30, 0.001, 10)]
    users = [User(f"u{n}", [], target=target) for n, target in enumerate(targets)]
    first, second = (cell(*users, User("u3", range(50)), policy=policy) for _ in range(2))
    drive(first, lambda m, n: 0.6, 1_500)
    assert first.targets.users["log_mean"].any()
    second.restore(first.state())
    assert drive(second, lambda m, n: 0.6, 500, 1) == drive(first, lambda m, n: 0.6, 500, 1)
