"""The estimate of what round robin would do, against sums by hand and against the real thing."""

import asyncio
import json
import re

import pytest

from aoisched.client import AccessPoint, AgeTarget, Channel, Outcome, Report, User
from aoisched.dashboard.estimator import estimate_apart
from aoisched.diagnosis import round_robin
from aoisched.diagnosis.round_robin import Comparison, Performance, estimate
from aoisched.sim import InputError
from tests.support.estimates import estimated_and_true
from tests.support.networks import HALL
from tests.support.processes import aoisched_here

# Round robin serves each user every fourth epoch, so every age goes 1, 2, 3, 4.
PERFECT = AccessPoint(
    "perfect",
    [
        User("urgent", target=AgeTarget(2, 0.01)),
        User("easy", target=AgeTarget(mean_age_epochs=10)),
        User("dear", [10 * age for age in range(1, 20)]),
        User("cheap", range(1, 20)),
    ],
    [Channel("11", 0.5, known_success_rate=1)],
    epoch_seconds=0.01,
)


@pytest.fixture(autouse=True)
def _shorter(monkeypatch):
    monkeypatch.setattr(round_robin, "_SIMULATED_EPOCHS", 4_000)


@pytest.fixture
def perfect(client):
    """`urgent` is served in every second epoch, and the others in turn between."""
    client.create_access_point(PERFECT)
    order = ["urgent", "easy", "urgent", "dear", "urgent", "cheap"]
    reports = [Report(n + 1, [Outcome(order[n % 6], "11", True)]) for n in range(600)]
    client.plan("perfect", 0, 0, reports)
    return client.get_access_point("perfect"), client.get_status("perfect"), {}


def test_on_perfect_links_it_agrees_with_sums_by_hand(perfect):
    found = estimate(*perfect)
    assert found.round_robin == Performance(pytest.approx(11 * 2.5 + 0.5), pytest.approx(2.5), 1)
    ours = pytest.approx(11 * 3.5 + 0.5, 0.01), pytest.approx(3.5, 0.01)
    assert found.scheduler == Performance(*ours, 0)
    assert "meets 2 of 2 targets, where round robin would meet 1, and costs 39% more" in (
        found.verdict
    )


def test_a_process_of_its_own_gives_the_estimate_or_the_reason_for_none(client, perfect):
    found = asyncio.run(estimate_apart(*perfect))
    assert found.round_robin == Performance(pytest.approx(28), pytest.approx(2.5), 1)
    client.create_access_point(HALL)
    with pytest.raises(InputError, match="before 200 epochs"):
        asyncio.run(estimate_apart(HALL, client.get_status("hall"), {}))


@pytest.mark.parametrize("seed", [1, 2])
def test_from_learned_links_it_predicts_what_round_robin_costs_on_the_true_ones(client, seed):
    found, true_cost = estimated_and_true(client, seed, 3_000)
    # Bad links are seldom used, so they stay overrated. No error may favour the scheduler.
    assert 0.8 < found.round_robin.cost / true_cost < 1.05
    assert found.cost_ratio < 0.9


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        (81, 100, "The scheduler costs 19% less than round robin."),
        (102, 100, "The scheduler costs about as much as round robin."),
        (0, 0, "Round robin costs nothing."),
    ],
)
def test_the_verdict_claims_no_more_than_the_figures_show(ours, theirs, words):
    sides = Performance(ours, None, 0), Performance(theirs, None, 0)
    assert Comparison(*sides, 0, 0).verdict == words


def test_status_offers_it_as_an_estimate_and_says_when_it_has_none(server, client, perfect):
    def status(*words):
        return aoisched_here("status", *words, "--round-robin", "--server", server.address)

    shown = status("perfect").stdout
    assert "an estimate" in shown
    assert re.search(r"targets met +2 of 2 +1 of 2", shown)
    assert re.search(r"cost per epoch +3[89]\.\d+ +28\.000 +1\.39", shown)
    assert json.loads(status("perfect", "--json").stdout)["round_robin"]["cost"] == 28

    client.create_access_point(HALL)
    client.create_access_point(AccessPoint("empty"))
    for words, reason in (
        (["hall"], "before 200 epochs are closed"),
        (["empty"], "without users and channels"),
        ([], "needs an access point"),
        (["hall", "--links"], "choose one of"),
    ):
        refused = status(*words)
        assert refused.returncode
        assert reason in refused.stderr
