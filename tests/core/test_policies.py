import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoisched.core.errors import InvalidError, LimitError
from aoisched.core.formulas.index import index_table
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import Change, User
from aoisched.core.status import Condition, status_of
from tests.support import networks, plain
from tests.support.networks import EVERY_POLICY, ask, core_access_point, drive, tell


def chosen(decision):
    return {int(channel[1:]): int(user[1:]) for user, channel, _ in decision.assignments}


@pytest.mark.parametrize("policy", ["idx-v", "idx-v-r", "idx-c", "idx-c-r", "m-S", "m-T"])
@given(
    tables=st.lists(networks.cost_tables, max_size=6),
    channels=st.lists(st.tuples(networks.transmission_costs, networks.rates), max_size=5),
    random=st.randoms(),
)
def test_decisions_are_those_of_the_plain_algorithm(policy, tables, channels, random):
    access_point = core_access_point(tables, channels, policy)
    ages = [random.randint(1, 9) for _ in tables]
    networks.set_ages(access_point, ages)
    away = [n for n in range(len(tables)) if random.random() < 0.2]
    off = [m for m in range(len(channels)) if random.random() < 0.2]
    question = Question(1, [f"u{n}" for n in away], [f"c{m}" for m in off])
    costs, rates = [c[0] for c in channels], [c[1] for c in channels]
    expected = plain.decide(policy, tables, rates, costs, ages, lambda m, n: m in off or n in away)
    assert chosen(ask(access_point, question)) == expected


@pytest.mark.parametrize(("users", "channels", "ages"), [(101, 16, 50), (700, 13, 12)])
def test_a_long_run_at_size_follows_the_plain_algorithm_through_its_ties(users, channels, ages):
    rng = np.random.default_rng(users)
    kinds = [np.sort(rng.uniform(0, 20, ages)).tolist() for _ in range(3)]
    rates, costs = rng.choice([0.61, 0.93], channels), rng.choice([0, 0.3], channels)
    table_of = {
        (kind, *channel): [float(plain.index(kinds[kind], *channel, s)) for s in range(1, ages + 1)]
        for kind in range(3)
        for channel in set(zip(rates, costs, strict=True))
    }
    tables = [kinds[n % 3] for n in range(users)]
    access_point = core_access_point(tables, list(zip(costs, rates, strict=True)))
    for epoch in range(40):
        actual = access_point.books.ages.copy()
        capped = np.minimum(actual, ages).tolist()
        scores = {
            (m, n): table_of[n % 3, rates[m], costs[m]][capped[n] - 1]
            for m in range(channels)
            for n in range(users)
        }
        [pairs] = drive(access_point, lambda m, n: rates[m], 1, seed=epoch)
        assert dict(pairs) == plain.by_value(scores, True, actual.item)


@pytest.mark.parametrize("policy", EVERY_POLICY, ids=str)
@pytest.mark.parametrize(("users", "channels"), [(0, 0), (0, 2), (2, 0), (1, 4), (5, 2)])
def test_every_policy_gives_a_matching_for_any_shape(policy, users, channels):
    tables = [[1, 30, 90, 91, 92][: n + 2] for n in range(users)][::-1]
    access_point = core_access_point(tables, [(1,)] * channels, **vars(policy))
    for pairs in drive(access_point, lambda m, n: 0.7, 30):
        assert len({m for m, _ in pairs}) == len({n for _, n in pairs}) == len(pairs)
    status = status_of(access_point)
    assert status.channel_rates.shape == (channels,)
    assert np.isfinite(status.channel_rates).all()
    assert (sum(status.attempts) > 0) == (users > 0 and channels > 0)


@pytest.mark.parametrize("policy", EVERY_POLICY, ids=str)
def test_every_policy_leaves_out_what_is_unavailable(policy):
    access_point = core_access_point([[1, 50, 100]] * 3, [(0,)] * 3, **vars(policy))
    decision = ask(access_point, Question(1, ["u0"], ["c0", "c2"]))
    assert chosen(decision) == {1: 1}


@pytest.mark.parametrize("policy", EVERY_POLICY, ids=str)
def test_the_largest_costs_and_gaps_overflow_nothing(policy):
    access_point = core_access_point([[0, 1e250], [1, 2, 3]], [(0,), (1e250,)], **vars(policy))
    drive(access_point, lambda m, n: 0.8, 20)
    decision = ask(access_point, Question(2**63 - 2))
    assert 0 in chosen(decision).values()
    assert all(math.isfinite(index) for _, _, index in decision.assignments)
    assert math.isfinite(access_point.books.ledger.holding_cost)


@pytest.mark.parametrize("sigma", [10, -1])
def test_the_ucb_bonus_is_sigma_root_log_k_over_attempts(sigma):
    access_point = core_access_point([[1, 40]] * 2, [(0, 1.0), (0, 1.0)], ucb_sigma=sigma)
    for epoch in range(7_001, 7_005):
        tell(access_point, Report(epoch, [("u0", "c0", True)]))
    indices = {c: index for _, c, index in ask(access_point, Question()).assignments}
    assert indices["c0"] == pytest.approx(39 + sigma * math.sqrt(math.log(5) / 4))
    assert indices["c1"] == pytest.approx(39 + max(sigma, 0) * math.sqrt(math.log(5)))


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"name": "fastest"}, "policy.name 'fastest' is not one of idx-v-r"),
        ({"estimator": "psychic"}, "policy.estimator 'psychic'"),
        ({"name": "m-S", "ucb_sigma": 1}, "ucb_sigma"),
        ({"name": "priced", "ucb_sigma": -1}, "ucb_sigma"),
        ({"ucb_sigma": math.nan}, "ucb_sigma is nan"),
        ({"name": "m-T", "estimator": "link"}, "one rate a channel"),
        ({"name": "idx-v-r-q", "estimator": "link"}, "one rate a channel"),
        ({"half_life_epochs": 100}, "forgets nothing"),
        ({"estimator": "link", "half_life_epochs": -5}, "half_life_epochs is -5"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused(choice, cause):
    with pytest.raises(InvalidError, match=cause):
        core_access_point([[1]], [(0,)], **choice)


def test_q_learning_and_link_have_size_limits_of_their_own():
    with pytest.raises(LimitError, match=r"idx-v-r-q.*500,000"):
        core_access_point([range(300)] * 3, [(0,)] * 2, "idx-v-r-q")
    with pytest.raises(LimitError, match=r"link.*524,288"):
        core_access_point([[1]] * 2_049, [(0,)] * 256, estimator="link")


@pytest.mark.parametrize(("rate", "seed"), [(0.8, 1), (0.5, 2), (0.25, 3), (1.0, 4)])
def test_q_learned_indices_converge_to_the_analytic_ones(rate, seed):
    rng = np.random.default_rng(seed)
    tables = [np.sort(rng.uniform(0, 20, length)) for length in (10, 10, 4)]
    access_point = core_access_point(tables, [(12,)], "idx-v-r-q")
    for epoch in range(1, 5_001):
        tell(access_point, Report(epoch, [("u0", "c0", bool(rng.random() < rate))]))
    for n, table in enumerate(tables):
        analytic = index_table(table, rate, 12)
        learned = access_point.policy.charges[0, n, : len(table)] - 12
        assert np.abs(learned - analytic).max() < 0.05 * (analytic.max() + 12)


def test_q_learning_keeps_what_it_learned_when_a_user_with_a_longer_table_joins():
    access_point = core_access_point([[1, 5, 30]], [(1,)], "idx-v-r-q")
    drive(access_point, lambda m, n: 0.5, 300)
    before = access_point.policy.charges[0, 0].copy()
    access_point.reconfigure(Change([User("u1", range(8))]).applied_to(access_point.config))
    assert access_point.policy.charges[0, 0, :3].tolist() == before.tolist()
    drive(access_point, lambda m, n: 0.5, 2_000)
    analytic = index_table([1, 5, 30], 0.5, 0)
    assert access_point.policy.charges[0, 0, :3] == pytest.approx(analytic, rel=0.1)


@pytest.mark.parametrize(
    ("policy", "expected"), [("idx-v-r", True), ("priced", True), ("m-S", False)]
)
def test_a_user_not_worth_its_transmissions_shows_as_never_served(policy, expected):
    access_point = core_access_point([[1, 2, 3], [1, 20]], [(5, 0.9), (3, 1.0)], policy)
    senders = {n for pairs in drive(access_point, lambda m, n: 0.9, 50) for _, n in pairs}
    assert (status_of(access_point).conditions == Condition.NOT_WORTH_SENDING).tolist() == [
        expected,
        False,
    ]
    assert (0 not in senders) == expected
