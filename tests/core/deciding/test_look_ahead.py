"""What a plan expects of the epochs that have not been reported."""

import itertools

import numpy as np
import pytest

from aoisched.core import tuning
from aoisched.core.messages import Question, Report
from aoisched.lab.run import checked_policy, play
from aoisched.sim.world import World
from tests.support import plain
from tests.support.networks import core_access_point, drive, scenario

LINEAR = list(range(1, 61))


def plan(access_point, first, length, reports=(), **more):
    return access_point.handle(reports, Question(first, plan_length=length, **more)).decisions


def cost(setting, policy, seed):
    world = World(setting, seed)
    totals = [world.books.total_cost for _ in play(world, checked_policy(policy), setting.epochs)]
    return totals[-1] - totals[999]


@pytest.mark.parametrize("granted", [[1], [1, 2], [1, 3, 4], [2, 3, 5, 6]], ids=str)
def test_a_score_in_a_plan_is_the_mean_over_all_that_may_have_happened(granted):
    table, rate, epoch = [1, 2, 4, 7, 12, 13, 20, 40, 41], 0.6, 8
    access_point = core_access_point([table], [(0.25, rate)], "idx-v")
    away = [(e, ["u0"], []) for e in range(1, epoch) if e not in granted]
    [(_, _, score)] = plan(access_point, 1, epoch, restrictions=away)[-1].assignments

    expected = 0
    for outcomes in itertools.product([True, False], repeat=len(granted)):
        chance = np.prod([rate if delivered else 1 - rate for delivered in outcomes])
        age = epoch - max(itertools.compress(granted, outcomes), default=0)
        expected += chance * plain.index(table, tuning.TYPICAL_RATE, 0, age) / tuning.TYPICAL_RATE
    assert score == pytest.approx(rate * expected - 0.25)


@pytest.mark.parametrize("policy", [(), ("idx-c", "link"), ("priced", "link"), ("m-T",)], ids=str)
def test_a_plan_is_the_same_in_one_call_or_in_pieces(policy):
    def access_point():
        made = core_access_point([LINEAR] * 9, [(0.1,)] * 3, *policy, shares=[0.1, *[0] * 8])
        drive(made, lambda m, n: 0.8 * (n != 1), 400)
        return made

    pieces = access_point()
    in_pieces = [each for first in range(401, 461, 6) for each in plan(pieces, first, 6)]
    whole = plan(access_point(), 401, 60)
    assert [[grant[:2] for grant in each.assignments] for each in in_pieces] == [
        [grant[:2] for grant in each.assignments] for each in whole
    ]


def test_a_user_whose_grant_is_on_the_air_moves_to_another_channel():
    access_point = core_access_point([LINEAR] * 2, [(0,)] * 2, estimator="link")
    for epoch in range(1, 1_500):  # Each link is out for 50 epochs in 200, in its own phase.
        pairs = [(n, (n + epoch) % 2) for n in range(2)]
        outcomes = [(f"u{n}", f"c{m}", (epoch // 50 + 2 * n + m) % 4 > 0) for n, m in pairs]
        access_point.handle([Report(epoch, outcomes)], None)
    later = plan(access_point, 1_700, 12, unavailable_user_ids=["u1"])
    assert {channel for each in later for _, channel, _ in each.assignments} == {"c0", "c1"}


@pytest.mark.parametrize("policy", ["idx-v-r", "priced+link"])
@pytest.mark.parametrize("seed", range(3))
def test_a_channel_that_has_never_lost_is_used_before_the_deadline(policy, seed):
    setting = scenario(
        epochs=3_000,
        timing={"frame": 10},
        users=[{"id": "u", "count": 20, "holding_costs": {"kind": "step", "deadline": 30}}],
        channels=[{"id": "c", "count": 2, "success_rate": 0.99}],
    )
    # The cost counts late epochs. The index leaves time for fewer retries than round robin does.
    assert cost(setting, policy, seed) <= cost(setting, "round-robin", seed) + 2


@pytest.mark.parametrize("policy", ["idx-v-r", "priced+link"])
@pytest.mark.parametrize(
    ("radio", "frame", "limit"),
    [
        ({"fading": {"doppler": 0.03, "margin_db": [0, 10]}}, 1, 1.03),
        ({"link_fading": {"doppler": 0.0005, "margin_db": [3, 18]}}, 101, 1.05),
    ],
    ids=["fast fades with low margins", "very slow link fades in long frames"],
)
def test_fades_that_the_model_fits_badly_cost_about_what_round_robin_does(
    policy, radio, frame, limit
):
    setting = scenario(
        epochs=6_000,
        timing={"frame": frame},
        users=[{"id": "u", "count": 21, "holding_costs": {"kind": "linear", "ages": 200}} | radio],
        channels=[{"id": "c", "count": 3, "success_rate": 1}],
    )
    ratios = [cost(setting, policy, seed) / cost(setting, "round-robin", seed) for seed in range(2)]
    assert np.mean(ratios) <= limit
