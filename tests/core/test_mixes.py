"""Random mixes of all that goes wrong on a radio, and of all that a caller may do."""

import random

import numpy as np
import pytest

from aoisched.core.messages import EMPTY, UNHEARD, Question, Report
from aoisched.core.network.config import Change, Channel, PolicyChoice, User
from aoisched.core.status import Condition, reachable_rates, status_of
from aoisched.storage.codec import decode_snapshot, encode_snapshot
from tests.support.networks import EVERY_POLICY, ask, core_access_point, drive, tell

LINEAR = list(range(1, 61))
EPOCHS = 2_500


def fade(rng, doppler, margin_db):
    """Whether a Rayleigh fade with Jakes's spectrum is above its threshold, in each epoch."""
    angles, phases = rng.uniform(0, 2 * np.pi, (2, 16, 1))
    paths = np.exp(1j * (2 * np.pi * doppler * np.cos(angles) * np.arange(EPOCHS) + phases))
    return np.abs(paths.sum(axis=0)) ** 2 / 16 > 10 ** (-margin_db / 10)


def bursts(rng, length):
    """Whether it is between two bursts, in each epoch."""
    runs = rng.geometric(np.tile([1 / (5 * length), 1 / length], EPOCHS // 2))
    return np.searchsorted(runs.cumsum(), np.arange(EPOCHS), "right") % 2 == 0


def random_radio(rng, channels, users):
    """What would arrive, (epochs, M, N), and which users leave their grants unused."""
    chances, silent = np.ones((EPOCHS, channels, users)) * rng.uniform(0.7, 0.98), set()
    doppler = np.exp(rng.uniform(np.log(0.003), np.log(0.05)))
    kinds = ["well", "fade", "link fades", "bursts", "poor", "dead", "silent"]
    for n, kind in enumerate(rng.choice(kinds, users, p=rng.dirichlet([2, 2, 2, 2, 1, 0.5, 0.5]))):
        own = chances[:, :, n].T
        if kind == "fade":
            own *= fade(rng, doppler, rng.uniform(3, 15))
        elif kind == "link fades":
            own *= [fade(rng, doppler, rng.uniform(3, 15)) for _ in range(channels)]
        elif kind == "bursts":
            own *= bursts(rng, rng.uniform(5, 60))
        elif kind == "poor":
            own *= rng.uniform(0.05, 0.4)
        elif kind != "well":
            own[:, rng.integers(EPOCHS // 2) * (kind == "dead") :] = 0
            silent |= {n} if kind == "silent" else set()
    if rng.random() < 0.3:
        chances[:, 0] *= bursts(rng, rng.uniform(5, 100))[:, None]
    return rng.random(chances.shape) < chances, silent


def mean_age(arrives, silent, stride=1, policy=None):
    """Up to the table's end. Without a policy, it is that of round robin."""
    _, channels, users = arrives.shape
    access_point = core_access_point([LINEAR] * users, [(0,)] * channels, *policy or ())
    heard, total = np.full(users, -1), 0
    for turn in range(EPOCHS):
        pairs = [(m, (turn * channels + m) % users) for m in range(channels)]
        if policy is not None:
            epoch, grants = ask(access_point, Question(1 + turn * stride))
            pairs = [(int(c[1:]), int(u[1:])) for u, c, _ in grants if int(u[1:]) not in silent]
            outcomes = [(f"u{n}", f"c{m}", arrives.item(turn, m, n)) for m, n in pairs]
            tell(access_point, Report(epoch, outcomes))
        heard[[n for m, n in pairs if arrives[turn, m, n]]] = turn
        total += np.minimum(1 + stride * (turn - heard), len(LINEAR)).sum()
    return total / EPOCHS / users, status_of(access_point)


@pytest.mark.parametrize("seed", range(8))
def test_no_mix_makes_priced_with_link_much_worse_than_round_robin(seed):
    rng = np.random.default_rng(seed)
    channels = int(rng.integers(1, 5))
    radio = random_radio(rng, channels, channels * int(rng.integers(2, 6)) + 1)
    stride = int(rng.choice([1, 1, 3, 7]))
    assert mean_age(*radio, stride, ("priced", "link"))[0] <= 1.05 * mean_age(*radio, stride)[0]


@pytest.mark.parametrize("policy", [(), ("priced", "link")], ids=["default", "priced+link"])
@pytest.mark.parametrize("has_memory", [True, False])
def test_a_fade_shows_as_memory_and_raises_no_condition(policy, has_memory):
    rng = np.random.default_rng(0)
    is_up = np.array([fade(rng, 0.01, 6) for _ in range(12)]).T
    if not has_memory:
        is_up = rng.permutation(is_up)
    _, status = mean_age(is_up[:, None] & (rng.random((EPOCHS, 3, 12)) < 0.95), (), 1, policy)
    assert status.losses_have_memory == has_memory
    assert status.census.counts[Condition.SERVED] == 12
    if has_memory:
        assert status.user_outages.shares.mean() == pytest.approx(1 - is_up.mean(), abs=0.1)


def assert_sound(access_point):
    status = status_of(access_point)
    summaries = *status.user_outages, *status.channel_outages, *status.link_outages
    figures = [*summaries, *(status.rhythms or ()), status.passed_over_share]
    figures += [*status.budget_use.values(), *([] if status.prices is None else status.prices)]
    for figure in figures:
        assert np.isfinite(figure).all()
    for rates in (status.channel_rates, reachable_rates(access_point)):
        assert ((rates >= 0) & (rates <= 1 + 1e-9)).all()


def random_change(rng, config):
    user = User(f"u{rng.randrange(5)}", LINEAR[: rng.choice([1, 2, 60])], rng.choice([0, 0, 0.1]))
    channel = Channel(f"c{rng.randrange(3)}", rng.choice([0, 2]), rng.choice([None, None, 0, 1]))
    return rng.choice(
        [Change([user]), Change(channels=[channel])] * 4
        + [
            Change(remove_user_ids=config.user_ids[rng.randrange(2) :]),
            Change(remove_channel_ids=config.channel_ids[rng.randrange(2) :]),
            Change(max_transmissions=rng.randrange(3)),
        ]
        + [Change(policy=PolicyChoice(**vars(rng.choice(EVERY_POLICY))))] * 2
    )


def random_report(rng, epoch, grants):
    outcomes, samples = [], []
    for user, channel, _ in grants:
        result = rng.choice(["lost", "lost", "unused", UNHEARD, EMPTY, 0, 0, 3, 10**9])
        result = "lost" if user == "u0" else result
        if result != "unused":
            outcomes.append((user, channel, result not in ("lost", UNHEARD)))
        if result not in ("lost", "unused", 0):
            samples.append((user, result))
    return Report(epoch, outcomes, samples)


@pytest.mark.parametrize("seed", range(len(EVERY_POLICY)))
def test_no_legal_call_fails_and_a_snapshot_changes_no_answer(seed):
    rng, policy = random.Random(seed), EVERY_POLICY[seed]
    pair = [core_access_point([LINEAR] * 4, [(0,)] * 2, **vars(policy)) for _ in range(2)]
    reports, now = [], 1
    for turn in range(150):
        away = [id for id in pair[0].config.user_ids if rng.random() < 0.1]
        question = Question(now, away, (), rng.choice([None, None, None, 6]))
        decisions, again = (each.handle(reports, question).decisions for each in pair)
        assert [[*d.assignments] for d in decisions] == [[*d.assignments] for d in again]
        assert np.isfinite([grant[2] for d in decisions for grant in d.assignments]).all()
        if rng.random() < 0.15:
            change = random_change(rng, pair[0].config)
            for each in pair:
                each.reconfigure(change.applied_to(each.config))
        reports = [random_report(rng, *d) for d in decisions if rng.random() < 0.9]
        now += len(decisions) + rng.choice([0] * 30 + [5, 10**12])
        if turn % 5 == 0:
            assert_sound(pair[0])
            pair[1] = decode_snapshot(encode_snapshot(pair[1]))


@pytest.mark.parametrize("policy", EVERY_POLICY, ids=str)
@pytest.mark.parametrize("last", [{"remove_channel_ids": ["c0"]}, {"remove_user_ids": ["u0"]}])
def test_the_last_channel_or_user_may_leave_after_losses_and_come_back(policy, last):
    access_point = core_access_point([LINEAR], [(0,)], **vars(policy))
    drive(access_point, lambda m, n: 1, 5)
    drive(access_point, lambda m, n: 0, 20)
    for change in (Change(**last), Change([User("u0", LINEAR)], [Channel("c0")])):
        access_point.reconfigure(change.applied_to(access_point.config))
        assert any(drive(access_point, lambda m, n: 1, 20)) == bool(change.users)
        assert_sound(access_point)


@pytest.mark.parametrize(
    ("users", "channels", "is_owed"),
    [(["u0", "u1"], [], False), ([], ["c0"], False), (["u0"], [], True)],
)
def test_no_report_is_owed_for_an_epoch_in_which_nobody_can_transmit(users, channels, is_owed):
    access_point = core_access_point([LINEAR] * 2, [(0,)])
    ask(access_point, Question(1, users, channels, 10))
    access_point = decode_snapshot(encode_snapshot(access_point))
    ask(access_point, Question(1_000))
    assert status_of(access_point).unreported_decisions == 10 * is_owed
