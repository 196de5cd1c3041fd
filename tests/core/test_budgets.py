"""`max_grant_share`: in any n epochs, a user gets at most share·n + 8 grants."""

import math
import random
from collections import defaultdict

import numpy as np
import pytest

from aoisched.core.errors import InvalidError
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import Change, User
from aoisched.core.status import Condition, status_of
from aoisched.storage import open_store
from aoisched.storage.journal import Journaled
from tests.support.networks import EVERY_POLICY, core_access_point, drive, record, tell

BURST = 8
LINEAR = list(range(1, 31))


def greatest_excess(epochs, share):
    """Over all runs of n epochs, the grants in the run less share·n."""
    ahead = np.arange(len(epochs)) - share * np.sort(epochs)
    return np.max(ahead - np.minimum.accumulate(ahead) + 1 - share, initial=0)


def restless_life(store, access_point, rng, turns):
    """Single epochs, plans in any order, gaps, strays and restarts. Returns all the decisions."""
    journaled, decided, now = Journaled.create(store, access_point), {}, 1

    def call(reports, question):
        reply = journaled.access_point.handle(reports, question)
        if reply.progress:
            record(journaled, reply.progress)
        for epoch, grants in reply.decisions:
            pairs = [grant[:2] for grant in grants]
            assert decided.setdefault(epoch, pairs) == pairs

    for _ in range(turns):
        if rng.random() < 0.1:
            call([], Question(now + rng.choice([0, 0, 5, 30]), plan_length=rng.randint(1, 20)))
        call([], Question(now))
        sent = decided[now] if rng.random() < 0.95 else [(f"u{rng.randrange(6)}", "c0")]
        if rng.random() < 0.95:
            call([Report(now, [(*pair, rng.random() < 0.6) for pair in sent])], None)
        now += rng.choice([1] * 30 + [2, 40])
        if rng.random() < 0.02:
            journaled.write_snapshot(journaled.snapshot())
        if rng.random() < 0.01:
            change = Change([User("u6", LINEAR[: rng.randint(2, 30)], rng.choice([0, 0.5]))])
            journaled.access_point.reconfigure(change.applied_to(journaled.access_point.config))
            record(journaled, change)
        if rng.random() < 0.03:
            journaled = Journaled.load(store, "test")
    return decided


@pytest.mark.parametrize(("seed", "policy"), list(enumerate(EVERY_POLICY)), ids=str)
def test_the_promise_holds_through_plans_strays_and_restarts(seed, policy):
    rng = random.Random(seed)
    shares = [rng.uniform(0.005, 0.05), rng.uniform(0.05, 0.2), 0.1, rng.uniform(0.2, 0.6), 0, 0]
    # Steep tables bid for more than their share, whatever a grant is charged.
    tables = [[0, 1e6], [2.0**age for age in range(20)], [0, *[50] * 20], *[LINEAR] * 3]
    access_point = core_access_point(tables, [(0.1,)] * 3, shares=shares, **vars(policy))
    with open_store("memory") as store:
        decided = restless_life(store, access_point, rng, 500)
    granted = defaultdict(list)
    for epoch, pairs in decided.items():
        for user, _ in pairs:
            granted[user].append(epoch)
    excesses = [greatest_excess(granted[f"u{n}"], shares[n]) for n in range(4)]
    assert BURST / 2 < max(excesses) <= BURST + 1e-9


@pytest.mark.parametrize("policy", EVERY_POLICY, ids=str)
def test_transmissions_without_a_grant_are_paid_for_later(policy):
    access_point = core_access_point([[0, 100]], [(0,)], shares=[0.1], **vars(policy))
    for epoch in range(1, 21):
        tell(access_point, Report(epoch, [("u0", "c0", True)]))
    history = drive(access_point, lambda m, n: 1, 300)
    assert not any(history[:100])
    assert any(history)


@pytest.mark.parametrize("policy", [(), ("priced", "link"), ("m-T",)], ids=str)
def test_a_user_that_is_old_because_of_its_budget_is_shown_as_that(policy):
    access_point = core_access_point([LINEAR] * 3, [(0,)], *policy, shares=[0.05, 0.9, 0])
    history = drive(access_point, lambda m, n: 0.9, 1_500)
    assert history.count([(0, 0)]) == pytest.approx(0.05 * 1_500, abs=BURST)
    status = status_of(access_point)
    assert status.conditions.tolist() == [Condition.HELD_BY_BUDGET, *[Condition.SERVED] * 2]
    assert status.census.max_age_ratio == max(status.ages[1:]) / len(LINEAR)
    assert status.budget_use == pytest.approx({0: 1, 1: 0.5}, abs=0.15)


@pytest.mark.parametrize("share", [-0.1, 1.01, math.nan, math.inf])
def test_a_share_that_is_none_is_refused(share):
    with pytest.raises(InvalidError, match=f"user 'u1': max_grant_share is {share}"):
        core_access_point([LINEAR] * 2, [(0,)], shares=[0.5, share])


def test_without_budgets_there_is_none_of_their_state():
    access_point = core_access_point([LINEAR] * 2, [(0,)])
    for share in (0, 0.1, 0):
        change = Change([User("u0", LINEAR, share)])
        access_point.reconfigure(change.applied_to(access_point.config))
        drive(access_point, lambda m, n: 0.9, 5)
        assert (access_point.state()["budgets"] is None) == (share == 0)
        assert list(status_of(access_point).budget_use) == ([0] if share else [])


def test_a_plan_far_ahead_leaves_the_budget_of_the_epochs_before_it():
    access_point = core_access_point([LINEAR] * 2, [(0,)], shares=[0.2, 0])
    drive(access_point, lambda m, n: 1, 10)
    access_point.handle([], Question(711, plan_length=10))
    history = drive(access_point, lambda m, n: 1, 600)
    assert history.count([(0, 0)]) == pytest.approx(0.2 * 600, abs=BURST)
