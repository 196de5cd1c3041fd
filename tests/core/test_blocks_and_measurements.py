"""Blocks and measurements, as the deciding code receives them."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoisched.client import resource_units
from aoisched.core.messages import Report
from aoisched.core.network.config import Change, Channel, Config, User
from aoisched.core.network.roster import Roster


def config_of(blocks, users=100, **keys):
    channels = [Channel(f"c{m}", blocks=tuple(own)) for m, own in enumerate(blocks)]
    return Config.of("x", [User(f"u{n}", [1]) for n in range(users)], channels, **keys)


def most_grants(blocks):
    return max(
        size
        for size in range(len(blocks) + 1)
        for chosen in itertools.combinations(blocks, size)
        if sum(map(len, chosen)) == len(set().union(*chosen))
    )


def test_blocks_are_numbered_densely_and_a_channel_without_any_gets_its_own():
    config = config_of([(70, 5), (), (5,)])
    assert (config.has_blocks, config.block_count) == (True, 3)
    assert config.block_starts.tolist() == [0, 2, 3, 4]
    assert config.block_indices.tolist() == [0, 1, 2, 1]
    later = Change(remove_channel_ids=["c0"]).applied_to(config)
    assert not later.has_blocks
    assert [config.block_index[name] for name in later.block_index] == [2, 1]


@pytest.mark.parametrize(("mhz", "grants"), [(20, 9), (40, 18), (80, 37), (160, 74)])
def test_the_capacity_of_a_layout_is_its_number_of_smallest_units(mhz, grants):
    blocks = [unit.blocks for unit in resource_units(mhz)]
    assert config_of(blocks).capacity == grants
    assert (config_of(blocks, 3).capacity, config_of(blocks, max_transmissions=4).capacity) == (
        3,
        4,
    )


@given(st.lists(st.sets(st.integers(0, 6), max_size=4), max_size=7))
def test_no_epoch_can_have_more_grants_than_the_capacity(blocks):
    assert config_of(blocks).capacity >= most_grants(blocks)


@given(st.lists(st.builds(range, st.integers(0, 6), st.integers(0, 8)), max_size=7))
def test_the_capacity_is_exact_for_runs_of_blocks(blocks):
    assert config_of(blocks).capacity == most_grants(blocks)


def test_measurements_arrive_by_position_without_the_users_that_have_left():
    before = config_of([(), ()], 3)
    after = Change(remove_user_ids=["u0"]).applied_to(before)
    roster = Roster(before).followed_by(after, 0, 1, 1)
    given = [("u2", [-60]), ("u0", [1, 2]), ("u1", [math.nan, 7])]
    users, signals = roster.resolve(Report(1, [], (), given), 0, 1, None).evidence.measurements
    assert users.tolist() == [1, 0]
    np.testing.assert_array_equal(signals, [[-60, -60], [math.nan, 7]])
    for nothing in ([], given[1:2]):
        assert roster.resolve(Report(1, [], (), nothing), 0, 1, None).evidence.measurements is None
