"""Legal calls at the edges of what is legal. `make floors` runs this with bounds checked."""

import math
import random

import pytest

from aoisched.core import catalog
from aoisched.core.limits import MAX_EPOCH
from aoisched.core.messages import EMPTY, UNHEARD, Question, Report
from aoisched.core.network.config import AgeTarget, Change, User
from aoisched.core.status import status_of
from tests.support.networks import EVERY_POLICY, core_access_point

TABLES = [0], [0, 5e-324], [0, 1e250], [0] * 40 + [1], [3, 3, 4], list(range(300))
JUMPS = 2, 64, 300, 1_024, 2**31, 2**40 + 1_000, 2**53, 2**62, 2**63
SAMPLE_AGES = 1, 3, 53, 5_000, 2**40, 2**63 - 1
DEADLINES = [(0, 0), (1, 1e-9), (1, 0.999), (20, 0.001), (10**9, 0.5)]
MEAN_AGES = 0, 1, 6, 1e9
SIGNALS = -70, -70, -69.5, 0, 5e-324, 1e9, -1e9, math.nan


def assert_legal(access_point, question, decisions):
    for _, grants in decisions:
        users, channels = {user for user, _, _ in grants}, {channel for _, channel, _ in grants}
        assert len(users) == len(channels) == len(grants)
        for _, _, index in grants:
            assert math.isfinite(index)
            assert index > 0 or not access_point.policy.refined
    assert len(decisions) == (question.plan_length or 1)


def with_targets_and_blocks(rng, config):
    users = []
    if catalog.parts(config)[0].heeds_targets and config.policy.estimator != "empirical":
        targets = (AgeTarget(*rng.choice(DEADLINES), rng.choice(MEAN_AGES)) for _ in config.users)
        pairs = zip(config.users, targets, strict=True)
        users = [user._replace(target=target) for user, target in pairs if any(target)]
    channels = [
        channel._replace(blocks=tuple(rng.sample(range(4), rng.choice([0, 1, 1, 2, 4]))))
        for channel in config.channels
    ]
    return Change(users, channels if rng.random() < 0.6 else []).applied_to(config)


def random_measurements(rng, config):
    counts = 1, len(config.channels)
    measured = (id for id in config.user_ids if rng.random() < 0.4)
    return [(id, rng.choices(SIGNALS, k=rng.choice(counts))) for id in measured]


def random_report(rng, habits, epoch, grants):
    """Each user keeps a habit for a while, so that the beliefs have something to learn."""
    outcomes, samples = [], []
    for user, channel, _ in grants:
        if user not in habits or rng.random() < 0.02:
            habits[user] = rng.sample(["lost", "unused", UNHEARD, EMPTY, 0, 0, *SAMPLE_AGES], 2)
        result = habits[user][rng.random() < 0.2]
        if result != "unused":
            outcomes.append((user, channel, result not in ("lost", UNHEARD)))
        if result not in ("lost", "unused", 0):
            samples.append((user, result))
    return Report(epoch, outcomes, samples)


@pytest.mark.parametrize("seed", range(8 * len(EVERY_POLICY)))
def test_no_legal_call_gives_a_bad_answer(seed):
    rng, policy = random.Random(seed), EVERY_POLICY[seed % len(EVERY_POLICY)]
    tables = TABLES[:-1] if policy.name == "idx-v-r-q" else TABLES
    users = [rng.choice(tables) for _ in range(rng.choice([1, 2, 5, 9]))]
    channels = [
        (rng.choice([0, 0, 0.5, 1e250]), rng.choice([None, None, None, 0, 1e-300, 0.5, 1]))
        for _ in range(rng.choice([1, 2, 4]))
    ]
    shares = [rng.choice([0, 0, 0, 5e-324, 0.1, 1]) * (seed % 3 == 0) for _ in users]
    access_point = core_access_point(users, channels, shares=shares, **vars(policy))
    if is_rich := seed >= 4 * len(EVERY_POLICY):
        access_point.reconfigure(with_targets_and_blocks(rng, access_point.config))
    habits, waiting, now = {}, [], rng.choice([1, 1, 2**40, MAX_EPOCH - 3_000])
    for _ in range(250):
        length = rng.choice([None, None, None, 1, 7, 60])
        if now + (length or 1) > MAX_EPOCH:
            break
        away = [id for id in access_point.config.user_ids if rng.random() < 0.05]
        question = Question(now, away, (), length)
        rng.shuffle(waiting)  # Some reports come late, and some never.
        count = len(waiting) if rng.random() < 0.8 else rng.randint(0, len(waiting))
        reports = [each for each in waiting[:count] if each.epoch > access_point.books.epoch - 64]
        if is_rich and seed % 2:
            config = access_point.config
            reports = [r._replace(measurements=random_measurements(rng, config)) for r in reports]
        decisions = access_point.handle(reports, question).decisions
        assert_legal(access_point, question, decisions)
        waiting = waiting[count:] + [random_report(rng, habits, *each) for each in decisions]
        now += len(decisions)
        if rng.random() < 0.03:
            now = max(min(now + rng.choice(JUMPS), MAX_EPOCH - 1_500), now)
        if rng.random() < 0.02:
            joining = User(f"u{rng.randrange(10)}", rng.choice(tables))
            change = Change([joining], max_transmissions=rng.randrange(3))
            access_point.reconfigure(change.applied_to(access_point.config))
        if is_rich and rng.random() < 0.01:
            access_point.reconfigure(with_targets_and_blocks(rng, access_point.config))
    status = status_of(access_point)
    assert all(0 <= rate <= 1 + 1e-9 for rate in status.channel_rates)
    assert not status.rhythms or all(0 < each < math.inf for each in status.rhythms.intervals)


def test_a_fresh_sample_after_a_great_jump_leaves_the_interval_positive():
    access_point = core_access_point([range(1, 31)], [(0,)])
    for epoch in range(100, 400):
        access_point.handle([Report(epoch, [("u0", "c0", True)], [("u0", 53)])], None)
    epoch = 2**40 + 1_000
    access_point.handle([Report(epoch, [("u0", "c0", True)])], None)
    assert status_of(access_point).rhythms.intervals.item() >= 1
    question = Question(epoch + 254, plan_length=10)
    decisions = access_point.handle([], question).decisions
    assert_legal(access_point, question, decisions)
    assert decisions[0].assignments
