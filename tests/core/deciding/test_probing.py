"""Nobody is neglected, and those who do not answer cost the others little."""

import numpy as np
import pytest

from aoisched.core.deciding.probing import _probes_due
from aoisched.core.messages import Question, Report
from aoisched.core.status import Condition, status_of
from aoisched.lab.run import checked_policy, play
from aoisched.sim.world import World
from tests.support.networks import ask, core_access_point, drive, scenario, tell

BOTH = pytest.mark.parametrize("policy", ["idx-v-r", "priced+link"])


def ages_in(setting, policy, epochs, seed=0):
    world = World(setting, seed)
    return np.array([world.ages for _ in play(world, checked_policy(policy), epochs)])


@pytest.mark.parametrize("per_tick", [0.04, 0.64, 2.5])
def test_probes_keep_to_their_share_and_to_no_rhythm(per_tick):
    counts = np.array([_probes_due(tick, per_tick) for tick in range(10_000)])
    assert np.abs(counts.cumsum() - per_tick * np.arange(1, 10_001)).max() <= 1
    for period in range(2, 60):
        by_phase = np.bincount(np.arange(10_000) % period, counts)
        assert by_phase[: period // 2].sum() == pytest.approx(
            by_phase[-(period // 2) :].sum(), rel=0.3
        )


@BOTH
@pytest.mark.parametrize("kind", ["dead", "silent"])
@pytest.mark.parametrize(
    ("table", "frame"),
    [
        ({"kind": "linear", "ages": 30}, 1),
        ({"kind": "linear", "ages": 1_000}, 1),
        ({"kind": "linear", "ages": 4_000, "scale": 1e6}, 10),
        ({"kind": "power", "exponent": 4, "ages": 1_000}, 1),
    ],
)
def test_users_that_do_not_answer_make_the_others_at_most_8_percent_older(
    policy, kind, table, frame
):
    living = {"id": "u", "count": 9, "holding_costs": {"kind": "linear", "ages": 1_000}}
    dead = {"id": "x", "count": 3, "holding_costs": table, "outages": [{"kind": kind}]}

    def mean_age(*users):
        channels = [{"id": "c", "success_rate": 0.9}]
        setting = scenario(users=[*users], channels=channels, timing={"frame": frame})
        return ages_in(setting, policy, 4_000)[1_000:, :9].mean()

    assert mean_age(living, dead) <= 1.08 * mean_age(living)


@BOTH
@pytest.mark.parametrize("users", [21, 24, 27, 30])
def test_beside_a_microwave_oven_nobody_goes_unheard_for_20_rounds(policy, users):
    oven = {"changes": [{"epoch": 1, "success_rate": 0}, {"epoch": 11}], "repeat_every": 20}
    setting = scenario(
        users=[{"id": "u", "count": users, "holding_costs": {"kind": "linear", "ages": 200}}],
        channels=[{"id": "c", "success_rate": 0.95} | oven],
    )
    assert ages_in(setting, policy, 8_000).max() <= 20 * users


def test_a_repaired_channel_is_taken_back():
    def mean_age(policy, jam):
        setting = scenario(
            max_transmissions=1,
            timing={"frame": 20},
            users=[{"id": "u", "count": 2, "holding_costs": {"kind": "linear", "ages": 40}}],
            channels=[
                {"id": "fast", "success_rate": 0.99} | jam,
                {"id": "slow", "success_rate": 0.5},
            ],
        )
        return ages_in(setting, policy, 12_000)[8_000:].mean()

    jam = {"changes": [{"epoch": 1, "success_rate": 0}, {"epoch": 2_000}]}
    assert mean_age("idx-v-r", jam) < 1.03 * mean_age("idx-v-r", {})
    assert mean_age("idx-v-r", jam) < 0.8 * mean_age("round-robin", jam)


def test_a_user_that_does_not_answer_is_tried_on_every_channel():
    access_point = core_access_point([range(1, 31)] * 12, [(0,)] * 4)
    history = drive(access_point, lambda m, n: 0.9 * (n > 0), 600)
    assert status_of(access_point).conditions[0] == Condition.NOT_ANSWERING
    assert {m for pairs in history[-100:] for m, n in pairs if n == 0} == {0, 1, 2, 3}


def test_probes_keep_to_budgets_and_absences():
    access_point = core_access_point([range(1, 31)] * 6, [(0,)] * 2, shares=[0.01, *[0] * 5])
    drive(access_point, lambda m, n: 0.9 * (n > 1), 1_500)
    granted = []
    for _ in range(1_000):
        epoch, grants = ask(access_point, Question(0, ["u1"], ["c1"]))
        tell(access_point, Report(epoch, [(u, c, u != "u0") for u, c, _ in grants]))
        granted += [grant[:2] for grant in grants]
    assert not any(user == "u1" or channel == "c1" for user, channel in granted)
    assert 0 < granted.count(("u0", "c0")) <= 0.01 * 1_000 + 8


@pytest.mark.parametrize("policy", [(), ("priced", "link")], ids=["default", "priced+link"])
@pytest.mark.parametrize("costs", [(0, 0, 0, 0), (2, 6, 6, 6)], ids=["idle", "cheapest"])
def test_a_silent_user_is_tried_on_every_channel_and_not_only_on_the_first(policy, costs):
    access_point = core_access_point([range(1, 31)] * 2, [(cost,) for cost in costs], *policy)
    history = drive(access_point, lambda m, n: n == 0, 2_000)
    assert {m for pairs in history[500:] for m, n in pairs if n == 1} == {0, 1, 2, 3}
