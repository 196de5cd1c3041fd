"""The estimate for round robin, where the true network is known."""

from aoisched.client import Policy, Report
from aoisched.diagnosis.round_robin import estimate
from aoisched.lab.run import ROUND_ROBIN, play
from aoisched.sim.world import World
from tests.support.networks import scenario

_USERS = {"id": "u", "count": 12, "holding_costs": {"kind": "linear", "ages": 60}}


def estimated_and_true(client, seed, epochs):
    """The comparison after so many epochs on unequal links, and what round robin really costs."""
    true, id = (
        scenario(
            policy={"name": "priced", "estimator": "link"},
            users=[_USERS | {"link_quality": [0.25, 1]}],
            channels=[{"id": "c", "count": 3, "success_rate": 0.95}],
        ),
        f"cell-{seed}",
    )
    world, reports = World(true, seed), []
    client.create_access_point(world.access_point(id))
    for first in range(1, epochs + 1, 4):
        decisions, reports = client.plan(id, first, 4, reports), []
        for decision in decisions:
            world.begin_epoch()
            grants = [grant[:2] for grant in decision.assignments]
            reports.append(Report(decision.epoch, world.transmit(grants)))
    found = estimate(
        client.get_access_point(id), client.get_status(id), client.get_link_estimates(id)
    )

    again = World(true, seed)
    for _ in play(again, Policy(ROUND_ROBIN), epochs):
        pass
    return found, again.books.averages()[0]
