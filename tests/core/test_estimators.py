import numpy as np
import pytest

from aoisched.core.beliefs.rates import SUCCESSES, TRIALS
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import Change, PolicyChoice, User
from aoisched.core.status import success_rates
from tests.support.networks import ask, core_access_point, drive, tell

TABLE = [1, 4, 9, 16, 25]


def teach(access_point, user, channel, results):
    for delivered in results:
        epoch = max(access_point.books.epoch, 1)
        tell(access_point, Report(epoch, [(f"u{user}", f"c{channel}", bool(delivered))]))


def uses(history, channel, user=None):
    return sum(m == channel and user in (None, n) for pairs in history for m, n in pairs)


@pytest.mark.parametrize(("estimator", "expected"), [("channel", 2 / 5), ("empirical", 1 / 4)])
def test_a_channel_starts_at_one_and_counts_only_its_own_attempts(estimator, expected):
    access_point = core_access_point([TABLE], [(0,), (0,), (0, 0.3)], estimator=estimator)
    teach(access_point, 0, 0, [0, 1, 0, 0])
    teach(access_point, 0, 2, [1, 1, 1])
    assert success_rates(access_point)[:, 0].tolist() == [expected, 1, 0.3]


def test_the_papers_estimator_abandons_a_channel_after_one_loss():
    access_point = core_access_point([TABLE], [(1,)], estimator="empirical")
    teach(access_point, 0, 0, [0])
    assert uses(drive(access_point, lambda m, n: 1, 500), 0) == 0


@pytest.mark.parametrize(
    "policy",
    [{}, {"name": "idx-c-r"}, {"name": "priced"}, {"name": "idx-v-r-q"}, {"ucb_sigma": -10}],
    ids=str,
)
def test_a_channel_that_began_jammed_comes_back_into_use(policy):
    access_point = core_access_point([TABLE] * 3, [(15,)], **policy)
    teach(access_point, 0, 0, [0] * 40)
    history = drive(access_point, lambda m, n: 0.9, 3_000)
    assert uses(history[-500:], 0) > 100


def test_a_better_channel_is_found_again_even_when_every_user_has_one():
    access_point = core_access_point([TABLE], [(0,), (0,)], "idx-c-r")
    teach(access_point, 0, 1, [0] * 5)
    history = drive(access_point, lambda m, n: [0.5, 0.95][m], 2_000)
    assert uses(history[-200:], 1) > 180


def test_retries_of_a_dead_channel_grow_rarer_and_never_stop():
    history = drive(core_access_point([TABLE] * 3, [(15,)]), lambda m, n: 0, 8_000)
    assert 2_000 * 0.05 > uses(history[:2_000], 0) > 2 * uses(history[-2_000:], 0) > 0


def test_a_channel_that_would_not_pay_even_if_perfect_is_not_retried():
    assert uses(drive(core_access_point([TABLE], [(1_000,)]), lambda m, n: 1, 300), 0) == 0


@pytest.mark.parametrize("policy", ["idx-v-r", "idx-c-r", "priced"])
def test_link_finds_each_users_good_channel(policy):
    rates = np.array([[0.95, 0.2, 0.95, 0.2], [0.2, 0.95, 0.2, 0.95]])
    access_point = core_access_point([TABLE] * 4, [(0,), (0,)], policy, "link")
    history = drive(access_point, lambda m, n: rates[m, n], 1_000)
    poor_grants = [rates[pair] < 0.7 for pairs in history[500:] for pair in pairs]
    assert np.mean(poor_grants) < 0.08
    assert success_rates(access_point)[rates > 0.7] == pytest.approx(0.95, abs=0.05)
    # A poor link is soon avoided, so its rate is learned only if the radio uses it all the same.
    for turn in range(200):
        for channel, user in np.argwhere(rates < 0.7):
            teach(access_point, user, channel, [turn % 5 == 0])
            teach(access_point, user, 1 - channel, [True])
    assert success_rates(access_point)[rates < 0.7] == pytest.approx(0.2, abs=0.04)


def test_a_new_user_starts_from_what_the_channels_have_shown():
    access_point = core_access_point([TABLE] * 2, [(0,), (0,)], estimator="link")
    teach(access_point, 0, 0, [1, 1, 1, 1, 0] * 20)
    teach(access_point, 1, 1, [1, 0, 0, 0, 0] * 20)
    before = success_rates(access_point)
    access_point.reconfigure(Change([User("u2", TABLE)]).applied_to(access_point.config))
    assert success_rates(access_point)[:, :2] == pytest.approx(before)
    assert success_rates(access_point)[:, 2] == pytest.approx([0.8, 0.2], abs=0.03)


def test_a_user_that_is_weak_elsewhere_starts_weak_on_a_new_channel():
    access_point = core_access_point([TABLE] * 2, [(0,), (0,)], estimator="link")
    for _ in range(15):
        teach(access_point, 0, 0, [1, 1, 1])
        teach(access_point, 1, 0, [0, 0, 1])
        teach(access_point, 0, 1, [1])
    assert success_rates(access_point)[1, 1] < 0.65 < 0.95 < success_rates(access_point)[1, 0]


def test_evidence_counts_half_after_a_half_life():
    access_point = core_access_point([TABLE], [(0,)], estimator="link", half_life_epochs=50)
    tell(access_point, Report(1, [("u0", "c0", True)]))
    tell(access_point, Report(51, [("u0", "c0", False)]))
    assert access_point.beliefs.estimator.links[TRIALS].item() == pytest.approx(1.5)
    assert access_point.beliefs.estimator.links[SUCCESSES].item() == pytest.approx(0.5)
    tell(access_point, Report(26, [("u0", "c0", True)]))
    assert access_point.beliefs.estimator.links[SUCCESSES].item() == pytest.approx(0.5 + 0.5**0.5)
    ask(access_point, Question(10**12))
    assert success_rates(access_point).item() == 1


def test_grants_soon_leave_a_failing_link_and_not_its_channel():
    rates = np.array([[0.95, 0.95, 0.95, 0.95], [0.6, 0.95, 0.95, 0.95]])
    access_point = core_access_point([TABLE] * 4, [(0,), (0,)], "priced", "link")
    assert uses(drive(access_point, lambda m, n: rates[m, n], 600)[-200:], 0, user=0) > 70
    rates[0, 0] = 0
    history = drive(access_point, lambda m, n: rates[m, n], 250, seed=1)[50:]
    assert uses(history, 0, user=0) < 20 < 70 < uses(history, 1, user=0)
    assert uses(history, 0) == 200
    assert success_rates(access_point)[0, 1:].min() > 0.85


def test_a_jammed_channel_is_avoided_by_users_that_have_not_tried_it_since():
    access_point = core_access_point([TABLE] * 20, [(0,), (0,)], "priced", "link")
    for user in range(20):
        teach(access_point, user, 0, [1] * 15)
        teach(access_point, user, 1, [1, 1, 1, 0, 1] * 3)

    def channel_of_the_last_user():
        others = [f"u{n}" for n in range(19)]
        [(_, channel, _)] = ask(access_point, Question(0, others)).assignments
        teach(access_point, 18, 1, [1])
        return channel

    assert channel_of_the_last_user() == "c0"
    for user in range(8):
        teach(access_point, user, 0, [0])
    assert channel_of_the_last_user() == "c1"


def test_a_link_that_recovers_is_used_again():
    rates = np.array([[0.6, 0.6, 0.6], [0.0, 0.7, 0.7]])
    access_point = core_access_point([TABLE] * 3, [(0,), (0,)], "priced", "link")
    assert uses(drive(access_point, lambda m, n: rates[m, n], 1_000)[500:], 1, user=0) < 25
    rates[1, 0] = 0.95
    assert uses(drive(access_point, lambda m, n: rates[m, n], 4_000)[-500:], 1, user=0) > 150


def test_a_change_of_estimator_keeps_what_the_channels_have_shown():
    access_point = core_access_point([TABLE] * 8, [(0,)])
    teach(access_point, 0, 0, [1, 0] * 50)
    for estimator in ("link", "empirical"):
        change = Change(policy=PolicyChoice(estimator=estimator))
        access_point.reconfigure(change.applied_to(access_point.config))
        assert success_rates(access_point) == pytest.approx(0.5, abs=0.03)
