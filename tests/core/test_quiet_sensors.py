"""Sensors that send no null frames, that hand over their samples late, or that pause."""

import functools

import numpy as np
import pytest

from aoisched.core.messages import EMPTY, UNHEARD, Question, Report
from aoisched.core.status import Condition, status_of
from tests.support.networks import core_access_point

BOTH = pytest.mark.parametrize("policy", [(), ("priced", "link")], ids=["default", "priced+link"])
RATE = 0.85


def periodic(users, epochs):
    rng = np.random.default_rng(0)
    periods = rng.uniform(12, 30, users)
    return [np.arange(rng.uniform(1, period), epochs, period).astype(int) for period in periods]


def poisson(users, epochs):
    rng = np.random.default_rng(0)
    return [np.flatnonzero(rng.random(epochs) < 1 / mean) for mean in rng.uniform(12, 30, users)]


def play(samples, epochs, policy, *, quiet=False, delay=0, channels=2, dead=None, rate=RATE):
    """Each epoch's ages, and the last status. No policy is round robin."""
    count = len(samples)
    access_point = core_access_point([range(1, 101)] * count, [(0,)] * channels, *policy or ())
    arrives = np.random.default_rng(1).random((epochs, count)) < rate
    if dead is not None:
        arrives[epochs // 4 :, dead] = False
    ready = np.arange(epochs) - delay
    newest = [np.append(0, own)[own.searchsorted(ready, "right")].tolist() for own in samples]
    sent, reports = np.zeros(count, int), []
    ages = np.zeros((epochs, count))
    for epoch in range(1, epochs):
        pairs = [(f"u{(epoch * channels + m) % count}", f"c{m}", 0) for m in range(channels)]
        if policy is not None:
            [(_, pairs)] = access_point.handle(reports, Question(epoch)).decisions
        reports = [report := Report(epoch, [], [])]
        for user, channel, _ in pairs:
            n = int(user[1:])
            is_new = newest[n][epoch] > sent[n]
            is_heard = bool(arrives[epoch, n] and (is_new or not quiet))
            report.outcomes.append((user, channel, is_heard))
            if is_heard and is_new:
                sent[n] = newest[n][epoch]
                if age := epoch - newest[n][epoch]:
                    report.samples.append((user, age))
            elif is_heard or quiet:
                report.samples.append((user, EMPTY if is_heard else UNHEARD))
        ages[epoch] = epoch + 1 - sent
    return ages, status_of(access_point)


@functools.cache
def settled(kind, policy, **options):
    ages, status = play(kind(16, 2_500), 2_500, policy, **options)
    return ages[1_000:].mean(), status


@BOTH
def test_periodic_sensors_need_no_null_frames(policy):
    age, status = settled(periodic, policy, quiet=True)
    assert age <= 1.05 * settled(periodic, policy)[0]
    assert status.census.counts[Condition.SERVED] == 16


@BOTH
@pytest.mark.parametrize("kind", [periodic, poisson])
def test_rates_are_learned_without_null_frames(kind, policy):
    assert settled(kind, policy, quiet=True)[1].channel_rates == pytest.approx(RATE, abs=0.1)


@BOTH
def test_quiet_poisson_sensors_cost_no_more_than_under_round_robin(policy):
    assert settled(poisson, policy, quiet=True)[0] <= settled(poisson, None, quiet=True)[0]


@BOTH
def test_a_poor_radio_is_told_from_slow_sensors(policy):
    age, status = settled(poisson, policy, quiet=True, rate=0.5)
    assert status.channel_rates == pytest.approx(0.5, abs=0.1)
    assert age <= settled(poisson, None, quiet=True, rate=0.5)[0]


@BOTH
def test_a_quiet_sensor_that_dies_is_found_and_harms_nobody(policy):
    ages, status = play(periodic(16, 2_500), 2_500, policy, quiet=True, dead=15)
    assert status.conditions.tolist() == [*[Condition.SERVED] * 15, Condition.NOT_ANSWERING]
    assert ages[1_000:, :15].mean() <= 1.03 * settled(periodic, policy, quiet=True)[0]


@BOTH
@pytest.mark.parametrize("delay", [2, 8])
def test_a_delay_is_learned_and_adds_no_more_than_itself(policy, delay):
    age, status = settled(periodic, policy, delay=delay)
    assert age <= 1.05 * (settled(periodic, policy)[0] + delay)
    assert np.median(status.rhythms.delays) == pytest.approx(delay, abs=1)


@pytest.mark.parametrize(
    ("policy", "quiet", "kind"),
    [((), False, poisson), (("priced", "link"), True, periodic)],
)
def test_after_a_long_pause_a_sensor_is_soon_served_as_before(policy, quiet, kind):
    first, *others = kind(6, 22_000)
    first = first[(first < 1_000) | (first >= 21_000)]
    ages, status = play([first, *others], 22_000, policy, quiet=quiet, channels=1)
    sampled = first[first.searchsorted(np.arange(500, 22_000), "right") - 1]
    lateness = ages[500:, 0] - (np.arange(500, 22_000) + 1 - sampled)
    assert lateness[-500:].mean() < lateness[:500].mean() + 2
    assert status.census.counts[Condition.SERVED] == 6


@BOTH
def test_a_sensor_whose_first_samples_came_too_late_is_polled_again(policy):
    access_point = core_access_point([[0, 0, 0, 1]] * 3, [(0,)], *policy)
    reports, polls = [], []
    for epoch in range(1, 1_000):
        [(_, grants)] = access_point.handle(reports, Question(epoch)).decisions
        reports = [Report(epoch, [(user, channel, True) for user, channel, _ in grants], [])]
        if any(user == "u0" for user, _, _ in grants):
            polls.append(epoch)
            if 6 < epoch < 300:
                reports[0].samples.append(("u0", 6))
    assert np.diff([*polls, 1_000]).max() < 30
