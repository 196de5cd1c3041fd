import itertools

import numpy as np
import pytest

from aoisched.client import Outcome
from aoisched.sim.world import World
from tests.support.networks import scenario

USER = {"id": "u", "holding_costs": [1, 2, 4]}


def world(users=(USER,), seed=0, **channel):
    channels = [{"id": "c", "success_rate": 1} | channel]
    return World(scenario(users=list(users), channels=channels), seed)


def deliveries(made, epochs, user="u"):
    results = []
    for _ in range(epochs):
        made.begin_epoch()
        results.append(made.transmit([(user, "c")])[0].delivered)
    return results


def test_the_books_charge_the_age_with_which_an_epoch_began():
    made = world(transmission_cost=3)
    for pairs in ([], [], [], [("u", "c")], []):
        made.begin_epoch()
        made.transmit(pairs)
    assert (made.books.holding_cost, made.books.transmission_cost) == (1 + 2 + 4 + 4 + 1, 3)


def test_a_fixed_radio_delivers_at_its_rate():
    assert np.mean(deliveries(world(success_rate=0.3), 5_000)) == pytest.approx(0.3, abs=0.02)


def test_a_jammer_comes_and_goes_and_repeats():
    changes = [{"epoch": 2, "success_rate": 0}, {"epoch": 4}]
    assert deliveries(world(changes=changes, repeat_every=5), 10) == [1, 0, 0, 1, 1] * 2


def test_bursts_have_their_mean_length_and_gap():
    results = deliveries(world(bursts={"mean_length": 5, "mean_gap": 20}), 20_000)
    runs = [(good, len(list(run))) for good, run in itertools.groupby(results)]
    assert np.mean([length for good, length in runs if not good]) == pytest.approx(5, rel=0.1)
    assert np.mean([length for good, length in runs if good]) == pytest.approx(20, rel=0.1)


def test_links_can_differ_and_a_change_of_the_channel_scales_them():
    users = [USER | {"link_quality": 0.5}, USER | {"id": "v", "success_rates": {"c": 0.2}}]
    made = world(users, success_rate=0.8, changes=[{"epoch": 2, "success_rate": 0.4}])
    assert made.rates.tolist() == [[0.4, 0.2]]
    deliveries(made, 2)
    assert made.rates.tolist() == [[0.2, 0.1]]


def test_a_vanishing_channel_rate_leaves_a_users_own_rate_finite():
    changes = [{"epoch": 1, "success_rate": 0}]
    made = world([USER | {"success_rates": {"c": 0.5}}], success_rate=1e-320, changes=changes)
    assert made.rates.tolist() == [[0]]


def test_luck_does_not_depend_on_who_transmitted_before():
    busy, idle = (world([USER, USER | {"id": "v"}], success_rate=0.5) for _ in range(2))
    deliveries(busy, 10, "v")
    for _ in range(10):
        idle.begin_epoch()
        idle.transmit([])
    assert deliveries(busy, 50) == deliveries(idle, 50)


def test_a_user_costs_nothing_while_away_and_joins_at_age_one():
    made = world([USER | {"joins_at": 3, "leaves_at": 5}])
    moves = []
    for _ in range(6):
        joined, left = made.begin_epoch()
        moves.append(len(joined) - len(left))
        made.transmit([])
    assert (moves, made.books.holding_cost) == ([0, 0, 1, 0, -1, 0], 1 + 2)


def test_a_churning_user_is_there_for_its_share_of_the_time():
    made = world([{"id": "u", "holding_costs": [1], "churn": {"mean_stay": 6, "mean_absence": 2}}])
    for _ in range(8_000):
        made.begin_epoch()
        made.transmit([])
    assert made.books.averages()[0] == pytest.approx(0.75, abs=0.03)


def chances(epochs, users, channels=1):
    """The true rates, (epochs, M, N), on perfect channels."""
    bands = [{"id": "c", "count": channels, "success_rate": 1}]
    made, rates = World(scenario(users=[USER | each for each in users], channels=bands), 0), []
    for _ in range(epochs):
        made.begin_epoch()
        rates.append(made.rates)
        made.transmit([])
    return np.array(rates)


@pytest.mark.parametrize("key", ["fading", "link_fading"])
def test_fades_are_as_deep_and_as_frequent_as_rayleigh_says(key):
    fading = {"doppler": 0.02, "margin_db": {"first": 15, "last": 3}}
    users = [{"id": entry, "count": 3, key: fading} for entry in range(20)]
    out = chances(3_000, users).reshape(-1, 20, 3) == 0
    level = 10 ** (-np.array([15, 9, 3]) / 20)
    assert out.mean(axis=(0, 1)) == pytest.approx(1 - np.exp(-(level**2)), rel=0.08)
    crossings = np.sqrt(2 * np.pi) * 0.02 * level * np.exp(-(level**2))
    assert (out[1:] > out[:-1]).mean(axis=(0, 1)) == pytest.approx(crossings, rel=0.08)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [("fading", {"doppler": 0.1, "margin_db": 2}), ("bursts", {"mean_length": 3, "mean_gap": 4})],
)
def test_an_outage_takes_all_links_of_a_user_or_only_one(kind, keys):
    users = [{"count": 2, kind: keys}, {"id": "v", f"link_{kind}": keys}, {"id": "w"}]
    rates = chances(2_000, users, channels=2)
    assert (rates[:, 0, :2] == rates[:, 1, :2]).all()
    assert rates[..., 3].all()
    apart = np.corrcoef([rates[:, 0, 0], rates[:, 0, 1], rates[:, 0, 2], rates[:, 1, 2]])
    assert apart == pytest.approx(np.eye(4), abs=0.12)


def test_a_users_bursts_have_their_share_their_length_and_their_rate():
    bursts = {"mean_length": 5, "mean_gap": 20, "success_rate": 0.25}
    bad = chances(1_000, [{"count": 40, "bursts": bursts}]) == 0.25
    assert bad.mean() == pytest.approx(0.2, rel=0.1)
    assert bad.sum() / (bad[1:] > bad[:-1]).sum() == pytest.approx(5, rel=0.1)


def polled(epochs, **user):
    made, outcomes = world([USER | user]), []
    for _ in range(epochs):
        made.begin_epoch()
        outcomes += made.transmit([("u", "c")])
    return outcomes


def timestamps(outcomes):
    return [k - o.sample_age_epochs for k, o in enumerate(outcomes, start=1) if o.delivered]


def test_a_delayed_sample_keeps_its_timestamp_and_comes_later():
    sampling = {"kind": "poisson", "period": 5}
    prompt, late = polled(200, sampling=sampling), polled(203, sampling=sampling | {"delay": 3})
    assert timestamps(late) == timestamps(prompt) != []
    assert {outcome.sample_age_epochs for outcome in late if outcome.delivered} == {3}


def test_a_paused_sensor_takes_no_samples_and_keeps_its_rhythm():
    sampling = {"kind": "periodic", "period": 7}
    pauses = [{"starts_at": 20, "back_at": 60}, {"starts_at": 90}]
    kept = [k for k in timestamps(polled(120, sampling=sampling)) if k < 20 or 60 <= k < 90]
    assert timestamps(polled(120, sampling=sampling | {"pauses": pauses})) == kept


def test_without_null_frames_all_but_a_delivery_is_unheard():
    user = {"sampling": {"kind": "periodic", "period": 3}, "link_quality": 0.5}
    told, quiet = polled(100, **user), polled(100, **user, null_frames=False)
    assert {(o.delivered, o.empty) for o in told} == {(True, False), (False, True), (False, False)}
    unheard = Outcome("u", "c", False, unheard=True)
    assert quiet == [outcome if outcome.delivered else unheard for outcome in told]
    assert polled(2, null_frames=False, outages=[{"kind": "silent"}]) == [unheard] * 2


def test_a_budget_reaches_the_scheduler_and_grants_are_counted_used_or_not():
    made = world([USER | {"max_grant_share": 0.1, "outages": [{"kind": "silent", "back_at": 2}]}])
    assert made.access_point("a").users[0].max_grant_share == 0.1
    for pairs in ([("u", "c")], [], [("u", "c")]):
        made.begin_epoch()
        made.transmit(pairs)
    assert made.grants == [2]


def framed(*absences):
    users = [USER | {"count": 2}, USER | {"id": "late", "joins_at": 9}]
    channels = [{"id": "c", "count": 2, "success_rate": 1, "transmission_cost": 1}]
    return World(scenario(users=users, channels=channels, absences=list(absences)), 0)


@pytest.mark.parametrize("declared", [True, False])
def test_the_absent_cannot_send_whether_or_not_the_scheduler_is_told(declared):
    absences = [
        {"period": 5, "slots": ["0-1"]},
        {"period": 5, "slots": [2], "users": ["u-1", "late"]},
        {"period": 10, "slots": [3], "channels": ["c-2"]},
    ]
    made, played = framed(*(each | {"declared": declared} for each in absences)), []
    told = [made.unavailable(epoch) for epoch in range(2, 6)]
    for _ in range(6):
        made.begin_epoch()
        outcomes = made.transmit([("u-1", "c-1"), ("u-2", "c-2")])
        played.append(([outcome.user_id for outcome in outcomes], made.is_reported))
    idle = [], declared
    assert played == [idle, idle, (["u-2"], True), (["u-1"], True), (["u-1", "u-2"], True), idle]
    assert (made.grants, made.books.transmission_cost) == ([3, 2, 0], 4)
    absent = [([], ["c-1", "c-2"]), (["u-1"], []), ([], ["c-2"]), ([], [])]
    assert told == (absent if declared else [([], [])] * 4)


def test_an_entrys_id_stands_for_all_its_users():
    assert framed({"period": 1, "slots": [0], "users": ["u"]}).unavailable(1)[0] == ["u-1", "u-2"]


def test_round_robin_spends_no_turn_on_a_slot_in_which_nobody_can_send():
    made = framed({"period": 2, "slots": [0], "declared": False})
    turns, access_point = made.round_robin(), made.access_point("a")
    assert [len(turns(access_point)) for _ in range(4)] == [0, 2, 0, 2]


def test_the_totals_add_up_the_ages_of_those_who_are_there():
    churn, sampling = {"mean_stay": 9, "mean_absence": 4}, {"kind": "poisson", "period": 3}
    users = [USER | {"churn": churn, "sampling": sampling}, USER | {"id": "v", "joins_at": 7}]
    made, expected = world(users, success_rate=0.4), np.zeros((2, 2))
    for epoch in range(200):
        made.begin_epoch()
        expected += made.ages * made.present, made.present
        made.transmit([("uv"[epoch % 2], "c")])
        assert made.totals()[1:].tolist() == expected.tolist()
