import itertools

import numpy as np
import pytest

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
