"""What the books and the timeline keep between calls."""

import math

import pytest

from aoisched.core.access_point import AccessPoint
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import Change, Channel, Config, User


def test_small_costs_are_not_rounded_away_beside_a_large_one():
    costs = [1.0] * 50 + [1e16] + [1.0] * 50
    users = [User(str(n), [cost]) for n, cost in enumerate(costs)]
    reply = AccessPoint(Config.of("hall", users, [])).handle([Report(1, [])], None)
    assert reply.records[1].holding_cost == math.fsum(costs) == 1e16 + 100


@pytest.mark.parametrize("gap", [64, 65, 98, 99, 100, 2**62])
def test_a_gap_costs_each_age_that_it_passes(gap):
    users = [User("short", [1, 2, 3]), User("long", range(1, 101))]
    access_point = AccessPoint(Config.of("hall", users, []))
    access_point.handle([Report(1, [])], Question(2 + gap))
    early = sum(min(age, 3) + min(age, 100) for age in range(1, min(gap, 200) + 2))
    total = early + 103 * max(gap - 200, 0)
    assert access_point.books.ledger.holding_cost == pytest.approx(total, rel=1e-15)


@pytest.mark.parametrize(
    "change", [Change(remove_user_ids=["a"]), Change(remove_channel_ids=["spare"])]
)
def test_grants_on_the_air_stay_with_their_users_when_positions_shift(change):
    users = [User(id, range(1, 20)) for id in "abcdef"]
    channels = [Channel("spare", known_success_rate=0), Channel("11", known_success_rate=1)]
    access_point = AccessPoint(Config.of("hall", users, channels))

    def plan(first, count):
        decisions = access_point.handle([], Question(first, plan_length=count)).decisions
        return "".join(user for decision in decisions for user, *_ in decision.assignments)

    assert plan(1, 3) == "abc"
    access_point.reconfigure(change.applied_to(access_point.config))
    assert plan(4, 3) == "def"
