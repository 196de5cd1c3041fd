import tomllib
from dataclasses import replace

import pytest

from aoisched.client import (
    AccessPoint,
    Channel,
    ChannelStatus,
    Outages,
    Policy,
    Sampling,
    Status,
    User,
    UserStatus,
)
from aoisched.sim.export import scenario_text
from aoisched.sim.world import World
from tests.support.networks import scenario

HALL = AccessPoint("hall", [User("u", [1, 2], 0.05)], [Channel("c")])
USER = UserStatus("u", 1, False, sampling=Sampling(20, True, 0.3, 3.2), outages=Outages(0.2, 6))
CHANNEL = ChannelStatus("c", 900, 450, 0.5, None, outages=Outages(0.1, 3))
STATUS = Status(9, 0, 0, [USER], [CHANNEL], 8, 0, 0, 0, Policy(), 0, 0, Outages(0.05, 2), True)


def exported(status, links=()):
    return scenario(**tomllib.loads(scenario_text(HALL, status, dict(links))))


def test_budgets_delays_and_outages_are_carried_over():
    found = exported(STATUS)
    user = found.users["u"]
    assert (user.max_grant_share, user.sampling.delay, user.null_frames) == (0.05, 3, False)
    bursts = user.bursts, found.channels["c"].bursts, user.link_bursts
    assert [(each.mean_length, each.mean_gap) for each in bursts] == [(6, 24), (3, 27), (2, 38)]
    assert (
        exported(replace(STATUS, channels=[replace(CHANNEL, empty_count=1)])).users["u"].null_frames
    )


@pytest.mark.parametrize(("links", "rate"), [({}, 0.5), ({"u": {"c": 0.3}}, 0.3)])
@pytest.mark.parametrize("has_memory", [True, False])
def test_with_its_outages_a_link_has_the_estimated_rate(links, rate, has_memory):
    found = exported(replace(STATUS, losses_have_memory=has_memory), links)
    world = World(found, 0)
    for _ in range(4_000 if has_memory else 1):
        world.begin_epoch()
        world.transmit([])
    assert (found.has_memory, world.mean_rates()["c"]) == (
        has_memory,
        pytest.approx(rate, rel=0.08),
    )
