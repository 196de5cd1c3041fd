"""The totals of the ages, their percentiles, and the verdicts on targets."""

import random
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoisched.core.access_point import AccessPoint
from aoisched.core.deciding import reasons
from aoisched.core.deciding.reasons import Reason
from aoisched.core.epochs.verdicts import TargetState
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import AgeTarget, Change, Channel, Config, User
from aoisched.lab.run import _core_config, _core_report, _core_users
from aoisched.sim.world import World
from aoisched.storage.codec import decode_fact, decode_snapshot, encode_fact, encode_snapshot
from tests.support.networks import scenario

NAMES = "epochs", "age_sum", "late_epochs", "peak_age", "grants", "deliveries"


def read(access_point):
    return access_point.books.read_freshness()


def change(access_point, **fields):
    stored = decode_fact(encode_fact(Change(**fields)))
    access_point.reconfigure(stored.applied_to(access_point.config))


@given(st.integers(0, 10**6), st.sampled_from([0, 0.05, 0.6]), st.sampled_from([0, 0.003, 0.05]))
def test_the_totals_are_the_simulators_through_gaps_late_reports_joins_and_restarts(
    seed, late_chance, gap_chance
):
    sensor = {"kind": "poisson", "period": 6, "delay": 2}
    users = [
        {"id": "stop", "count": 2, "target": {"max_age": 4, "late_share": 0.01}},
        {"id": "sensor", "target": {"max_age": 15, "late_share": 0.1}, "sampling": sensor},
        {"id": "weak", "target": {"mean_age": 9}, "link_quality": 0.05},
        {"id": "leaver", "holding_costs": [1, 2], "leaves_at": 150},
        {"id": "joiner", "target": {"max_age": 7, "late_share": 0.5}, "joins_at": 90},
    ]
    channels = [{"id": "c", "count": 2, "success_rate": 0.7}]
    rng, world = random.Random(seed), World(scenario(users=users, channels=channels), seed)
    access_point = AccessPoint(_core_config(world.access_point("test")))
    offset = rng.choice([0, 2**62])
    access_point.handle([], Question(offset + 1, plan_length=0))
    ages, deliveries, held, idle_until = defaultdict(list), defaultdict(int), defaultdict(list), 0
    for epoch in range(1, 401):
        joined, left = world.begin_epoch()
        if joined or left:
            access_point.handle([], Question(offset + epoch))
            change(access_point, users=_core_users(joined), remove_user_ids=left)
        present = access_point.config.user_ids
        for id in present:
            ages[id].append(int(world.ages[world.user_index[id]]))
        if epoch >= idle_until and rng.random() < gap_chance:
            idle_until = epoch + rng.choice([1, 5, 100])
        pairs = zip(rng.sample(present, 2), ["c-1", "c-2"], strict=True)
        if outcomes := world.transmit(pairs if epoch >= idle_until else []):
            delay = rng.choice([1, 2, 20, 63]) if rng.random() < late_chance else 0
            held[min(epoch + delay, 400)].append(_core_report(offset + epoch, outcomes, (), False))
        for outcome in outcomes:
            deliveries[outcome.user_id] += outcome.delivered
        for report in reversed(held.pop(epoch, [])):
            access_point.handle([report], None)
        for id, own in zip(present, read(access_point).final_totals, strict=True):
            assert own["age_sum"] == sum(ages[id][: own["epochs"]])
            assert own["epochs"] >= access_point.books.epoch - offset - epoch + len(ages[id]) - 65
        if rng.random() < 0.01:
            access_point = decode_snapshot(encode_snapshot(access_point))
    access_point.handle([], Question(offset + 401))

    totals, percentiles, *_ = read(access_point)
    for n, user in enumerate(access_point.config.users):
        own, limit = np.array(ages[user.id]), user.target.max_age_epochs or np.inf
        counts = world.grants[world.user_index[user.id]], deliveries[user.id]
        expected = len(own), own.sum(), (own > limit).sum(), own.max(), *counts
        assert tuple(totals[name][n] for name in NAMES) == expected
        exact = np.percentile(own, [50, 90, 99, 99.9], method="inverted_cdf")
        assert percentiles[n] == pytest.approx(exact, rel=0.1)


def alone(target):
    access_point = AccessPoint(Config.of("x", [User("u", [], 0, target)], [Channel("c")]))
    access_point.handle([], Question(1, plan_length=0))
    return access_point


def deliver_after(access_point, intervals):
    """The states after each delivery. In an interval of k epochs the ages are 1 to k."""
    states = []
    for interval in intervals:
        epoch = access_point.books.epoch + int(interval) - 1
        access_point.handle([Report(epoch, [("u", "c", True)])], None)
        states.append(TargetState(read(access_point).target_states[0]))
    return states


@pytest.mark.parametrize("gap", [3, 1_000, 10**9, 2**62])
def test_a_gap_of_any_length_is_counted_at_once(gap):
    access_point = alone(AgeTarget(2, 0.1))
    deliver_after(access_point, [gap])
    totals, percentiles, *_ = read(access_point)
    age_sum = min(gap * (gap + 1) // 2, 2**63 - 1)
    assert tuple(totals[name][0] for name in NAMES) == (gap, age_sum, gap - 2, gap, 1, 1)
    assert percentiles[0] == pytest.approx(np.ceil(gap * np.array([0.5, 0.9, 0.99, 0.999])), 0.1)


@pytest.mark.parametrize(
    "target",
    [AgeTarget(5, 0.01), AgeTarget(20, 0.001), AgeTarget(1_000, 0.01), AgeTarget(0, 0, 200)],
)
def test_a_user_that_dies_is_named_within_three_thousand_epochs_and_recovers(target):
    access_point, interval = alone(target), max(target.max_age_epochs, target.mean_age_epochs)
    states = deliver_after(access_point, [interval] * 200)
    assert (states[0], states[-1]) == (TargetState.UNDECIDED, TargetState.MET)
    assert TargetState.MISSED not in states
    access_point.handle([], Question(access_point.books.epoch + 3_000))
    assert read(access_point).target_states[0] == TargetState.MISSED
    states = deliver_after(access_point, [10**7, *[interval] * 2_500])
    assert (states[1], states[-1]) == (TargetState.MISSED, TargetState.MET)


@pytest.mark.parametrize("target", [AgeTarget(3, 0.001), AgeTarget(mean_age_epochs=1.2)])
def test_a_target_that_its_link_cannot_meet_is_named(target):
    """With a grant in every epoch, 2.7% of the ages exceed 3, and their mean is 1/0.7."""
    intervals = np.random.default_rng(0).geometric(0.7, 2_100)
    assert intervals.sum() < 3_100
    assert deliver_after(alone(target), intervals)[-1] == TargetState.MISSED


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("target", "wait", "rate", "figure", "use"),
    [
        (AgeTarget(20, 0.01), 16, 0.485, "late_epochs", 0.8 * 0.01),
        (AgeTarget(20, 0.001), 16, 0.687, "late_epochs", 0.8 * 0.001),
        (AgeTarget(mean_age_epochs=10), 16, 0.555, "age_sum", 0.95 * 10),
        (AgeTarget(mean_age_epochs=2.1), 0, 0.5, "age_sum", 0.95 * 2.1),
    ],
)
def test_a_target_that_is_only_just_met_does_not_flap(target, wait, rate, figure, use, seed):
    access_point = alone(target)
    # The quantiles of the number of attempts, in a random order.
    attempts = np.ceil(np.log((np.arange(6_000) + 0.5) / 6_000) / np.log(1 - rate))
    states = deliver_after(access_point, wait + np.random.default_rng(seed).permutation(attempts))
    [totals] = read(access_point).totals
    assert totals[figure] / totals["epochs"] == pytest.approx(use, rel=0.02)
    assert states[-1] == TargetState.MET
    assert TargetState.MISSED not in states


def test_a_new_target_is_judged_anew_and_the_totals_go_on():
    access_point = alone(AgeTarget(10, 0.01))
    access_point.handle([], Question(501))
    change(access_point, users=[User("other", [1])])
    assert read(access_point).target_states.tolist() == [TargetState.MISSED, TargetState.NONE]
    change(access_point, users=[User("u", [], 0, AgeTarget(550, 0.01))])
    access_point.handle([], Question(601))
    totals, _, states, _ = read(access_point)
    assert (totals["late_epochs"][0], totals["age_sum"][0]) == (490 + 50, 600 * 601 // 2)
    assert states[0] == TargetState.UNDECIDED


def test_the_reasons_follow_the_recent_epochs_through_a_change_and_a_restart():
    access_point = alone(AgeTarget(10, 0.01))
    for reason in [Reason.GRANTED, Reason.OUTBID] * 2_000 + [Reason.UNAVAILABLE] * 600:
        reasons.note(access_point.reasons.shares, 0, reason)
        reasons.fade(access_point.reasons.shares)
    change(access_point, users=[User("new", [1])])
    shares = reasons.normalised(decode_snapshot(encode_snapshot(access_point)).reasons.shares)
    assert 0.9 < shares[Reason.UNAVAILABLE, 0] < 1
    assert shares.sum(axis=0) == pytest.approx([1, 0])
