"""Dead, silent, poor and tied users, and the others beside them."""

import numpy as np
import pytest

from aoisched.core.messages import Question, Report
from aoisched.core.network.config import Change, User
from aoisched.core.status import Condition, reachable_rates, status_of, success_rates
from tests.support.networks import ask, core_access_point, tell

LINEAR = list(range(1, 31))
BOTH = pytest.mark.parametrize("policy", [(), ("priced", "link")], ids=["default", "priced+link"])
SILENT = None


def play(access_point, rate, epochs, stride=1, seed=0):
    """`rate(channel, user)` may be SILENT. Returns the mean ages, and each user's grants."""
    rng, count = np.random.default_rng(seed), len(access_point.config.user_ids)
    ages, grants = np.zeros(count), np.zeros(count)
    for _ in range(epochs):
        epoch, assignments = ask(access_point, Question(access_point.books.epoch + stride - 1))
        outcomes = []
        for user, channel, _ in assignments:
            grants[int(user[1:])] += 1
            if (chance := rate(int(channel[1:]), int(user[1:]))) is not SILENT:
                outcomes.append((user, channel, bool(rng.random() < chance)))
        tell(access_point, Report(epoch, outcomes))
        ages += access_point.books.ages
    return ages / epochs, grants


def conditions(access_point):
    return [Condition(code) for code in status_of(access_point).conditions]


@BOTH
@pytest.mark.parametrize(
    ("users", "channels", "fault", "before"),
    [(3, 1, 0, 0), (3, 1, SILENT, 200), (9, 4, 0, 200), (100, 16, 0, 0), (30, 5, SILENT, 0)],
)
def test_a_third_of_the_users_fail_and_return_and_the_rest_hardly_notice(
    policy, users, channels, fault, before
):
    out = users // 3
    access_point = core_access_point([LINEAR] * users, [(1,)] * channels, *policy)
    without = core_access_point([LINEAR] * (users - out), [(1,)] * channels, *policy)
    if before:
        play(access_point, lambda m, n: 0.8, before)
    ages, _ = play(access_point, lambda m, n: fault if n < out else 0.8, 1_000)
    assert ages[out:].mean() < 1.15 * play(without, lambda m, n: 0.8, 1_000)[0].mean()
    expected = [Condition.NOT_ANSWERING] * out + [Condition.SERVED] * (users - out)
    assert conditions(access_point) == expected
    assert status_of(access_point).channel_rates.mean() == pytest.approx(0.8, abs=0.1)
    assert not reachable_rates(access_point)[:, :out].any()

    play(access_point, lambda m, n: 0.8, 900, seed=1)  # Three probes, of which one may be lost.
    ages, _ = play(access_point, lambda m, n: 1, 200)  # With losses, luck would decide the worst.
    assert ages[:out].max() < 1.25 * ages[out:].mean()
    assert set(conditions(access_point)) == {Condition.SERVED}


@pytest.mark.parametrize(
    "policy", [("idx-v",), ("idx-c",), ("idx-c-r", "link"), ("idx-v-r-q",), ("priced",)], ids=str
)
def test_every_policy_that_learns_sets_a_dead_user_aside_however_costly(policy):
    access_point = core_access_point([[1, 1e9], [1, 3, 9]], [(0.5,)], *policy)
    _, grants = play(access_point, lambda m, n: 0.8 * n, 600)
    assert grants[0] < 60 < 250 < grants[1]


@pytest.mark.parametrize("policy", [("m-S",), ("m-T",), ("idx-v", "empirical")], ids=str)
def test_the_papers_baselines_keep_their_fault(policy):
    access_point = core_access_point([[1, 2, 4, 8]] * 2, [(0, 0.8)], *policy)
    assert play(access_point, lambda m, n: 0.8 * n, 200)[1][1] <= 2


def test_a_user_dead_from_the_start_does_not_talk_the_others_out_of_a_dear_channel():
    access_point = core_access_point([[1, 2, 4, 8]] * 4, [(5,)])
    ages, grants = play(access_point, lambda m, n: 0.8 * (n > 0), 400)
    assert ages[1:].max() < 4
    rate_of_the_living = access_point.beliefs.estimator.channels["successes"] / grants[1:].sum()
    assert success_rates(access_point).item() == pytest.approx(rate_of_the_living.item(), abs=0.02)


@BOTH
def test_a_free_channel_that_nobody_else_wants_goes_to_a_user_that_does_not_answer(policy):
    access_point = core_access_point([LINEAR] * 2, [(0,)] * 2, *policy)
    play(access_point, lambda m, n: n, 300)
    assert play(access_point, lambda m, n: 1, 5)[0].max() == 1


@BOTH
@pytest.mark.parametrize("stride", [1, 7, 1_000])
@pytest.mark.parametrize(("users", "channels"), [(3, 1), (12, 2)])
def test_equal_users_get_equal_shares_on_any_stride(policy, stride, users, channels):
    access_point = core_access_point([[1, 2, 4]] * users, [(0,)] * channels, *policy)
    _, grants = play(access_point, lambda m, n: 0.8, 1_200, stride)
    assert grants == pytest.approx(np.full(users, grants.mean()), rel=0.1)
    assert set(conditions(access_point)) == {Condition.SERVED}


@BOTH
@pytest.mark.parametrize(("channels", "jammed"), [(1, 1), (4, 1), (6, 4)])
def test_a_jam_is_blamed_on_its_channels(policy, channels, jammed):
    access_point = core_access_point([LINEAR] * 9, [(0,)] * channels, *policy)
    play(access_point, lambda m, n: 0.95 if m < jammed else 0.8, 100)
    for seed in range(10):
        play(access_point, lambda m, n: 0.8 * (m >= jammed), 50, seed=seed)
        assert Condition.NOT_ANSWERING not in conditions(access_point)
    status = status_of(access_point)
    assert status.channel_rates[:jammed].max() < 0.25
    assert sum(status.excused) < 10


@BOTH
def test_a_poor_link_is_served_better_than_by_round_robin(policy):
    access_point = core_access_point([LINEAR] * 6, [(0,)] * 2, *policy)
    ages, _ = play(access_point, lambda m, n: 0.9 if n else 0.15, 2_000)
    assert ages[0] < 3 / 0.15


@BOTH
@pytest.mark.parametrize("sends", [0, 1, 2])
def test_an_access_point_on_its_fallback_makes_nobody_look_silent(policy, sends):
    access_point = core_access_point([[1, 50], *[LINEAR] * 19], [(0,)] * 2, *policy)
    for epoch in range(1, 300):
        ask(access_point, Question(epoch))
        turn = [(f"u{(2 * epoch + m) % 20}", f"c{m}", True) for m in range(sends)]
        tell(access_point, Report(epoch, turn))
        assert Condition.NOT_ANSWERING not in conditions(access_point)


def test_the_status_tells_the_three_causes_apart():
    tables = [[1, 900], [1, 1000], [1, 2, 9], [1, 1.1], [1, 1000]]
    access_point = core_access_point(tables, [(1, 0.9)])
    for epoch in range(1, 4):  # The costliest need every epoch between them.
        tell(access_point, Report(epoch, []))
    play(access_point, lambda m, n: 0.9 * (n > 0), 15)
    access_point.reconfigure(Change([User("u0", [1, 2000])]).applied_to(access_point.config))
    play(access_point, lambda m, n: 0.9 * (n > 0), 300)
    assert conditions(access_point) == [
        Condition.NOT_ANSWERING,
        Condition.SERVED,
        Condition.OUTBID,
        Condition.NOT_WORTH_SENDING,
        Condition.SERVED,
    ]


def test_a_user_that_is_always_unavailable_is_not_called_outbid():
    access_point = core_access_point([[1, 9]] * 2, [(0,)])
    for epoch in range(1, 100):
        ask(access_point, Question(epoch, ["u0"]))
        tell(access_point, Report(epoch, [("u1", "c0", True)]))
    assert set(conditions(access_point)) == {Condition.SERVED}


@pytest.mark.parametrize("epoch", [3, 5])
def test_a_report_about_a_user_that_left_teaches_nothing_about_its_namesake(epoch):
    access_point = core_access_point([LINEAR] * 2, [(0,)], estimator="link")
    ask(access_point, Question(1))
    ask(access_point, Question(5))
    for change in (Change(remove_user_ids=["u0"]), Change([User("u0", LINEAR)])):
        access_point.reconfigure(change.applied_to(access_point.config))
    tell(access_point, Report(epoch, [("u0", "c0", False)]))
    assert not access_point.beliefs.estimator.links.any()
    assert status_of(access_point).misses == [0, 0]
    tell(access_point, Report(6, [("u0", "c0", False)]))
    assert status_of(access_point).misses == [0, 1]


@BOTH
@pytest.mark.parametrize("seed", range(12))
def test_no_mix_of_faults_starves_a_healthy_user(policy, seed):
    rng = np.random.default_rng(seed)
    users, channels = int(rng.integers(3, 16)), int(rng.integers(1, 4))
    kinds = [0.85, *(([0, SILENT, 0.1, 0.85, 0.85])[k] for k in rng.integers(5, size=users - 1))]
    rng.shuffle(kinds)
    # The healthy are tied with each other, and the rest would outbid them.
    table = np.sort(rng.uniform(0, 20, rng.integers(3, 12)))
    tables = [table * (1 if kind == 0.85 else rng.uniform(1, 3)) for kind in kinds]
    access_point = core_access_point(tables, [(rng.uniform(0, 1),)] * channels, *policy)
    stride = int(rng.choice([1, 1, 7]))
    play(access_point, lambda m, n: kinds[n], 300, stride, seed)
    _, grants = play(access_point, lambda m, n: kinds[n], 500, stride, seed + 1)
    healthy = [grants[n] for n, kind in enumerate(kinds) if kind == 0.85]
    assert min(healthy) > 0.1 * 500 / users


def test_thin_rates_are_not_taken_for_memory():
    access_point = core_access_point([LINEAR] * 12, [(0,)] * 16, "priced", "link")
    access_point.reconfigure(Change(max_transmissions=1).applied_to(access_point.config))
    for seed in range(4):
        play(access_point, lambda m, n: 0.8, 500, seed=seed)
        assert not status_of(access_point).losses_have_memory


def test_a_late_report_of_a_delivery_says_little_about_the_present():
    access_point = core_access_point([LINEAR] * 2, [(0,)] * 2)
    for epoch in range(2, 62):
        tell(access_point, Report(epoch, [("u0", "c0", epoch < 26), ("u1", "c1", True)]))
    up = access_point.beliefs.outages.model.users.up
    before, successes = up[0], status_of(access_point).successes[0]
    tell(access_point, Report(1, [("u0", "c0", True)]))
    assert status_of(access_point).misses == [36, 0]
    assert up[0] < before + 0.05
    assert status_of(access_point).successes[0] == successes + 1


def test_a_user_whose_reports_always_come_late_is_still_found_dead():
    access_point = core_access_point([LINEAR] * 2, [(0,)])
    for epoch in range(1, 400, 2):
        tell(access_point, Report(epoch + 1, [("u1", "c0", True)]))
        tell(access_point, Report(epoch, [("u0", "c0", False)]))
    assert conditions(access_point) == [Condition.NOT_ANSWERING, Condition.SERVED]
