"""The scheduler against round robin on many random networks. Nothing here is timed.

    python -m tests.benchmarks.scoreboard            # The seeds to report on.
    python -m tests.benchmarks.scoreboard --first 0  # The seeds to decide changes by.

Costs and ages are those of the living users, since a dead one's would hide any difference.
"""

import argparse
import json
import random
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aoisched.lab.run import ROUND_ROBIN, checked_policy, play
from aoisched.lab.workers import core_count, run_jobs
from aoisched.sim.world import World
from tests.benchmarks.random_networks import EPOCHS, PERIODIC, draw

POLICIES = "idx-v-r", "priced+link"
SHUFFLED = "shuffled"
FIRST_REPORTED_SEED = 10_000
NETWORKS = 200
WARM_UP = 1_000


class Result(NamedTuple):
    cost: float
    worst_age: float
    """In rounds."""


def play_shuffled(world, seed):
    """Round robin in a new order for each round, which cannot keep step with a jammer."""
    rng, line = random.Random(seed), []
    users, channels = [u.id for u in world.users], [c.id for c in world.channels]
    capacity = world.scenario.max_transmissions
    for _ in range(EPOCHS):
        world.begin_epoch()
        if len(line) < capacity:
            line += sorted(rng.sample(users, len(users)), key=line.__contains__)
        turn, line = dict.fromkeys(line[:capacity]), line[capacity:]
        yield world.transmit(zip(turn, rng.sample(channels, len(turn)), strict=True))


def measure(seed, policy):
    network = draw(seed)
    world = World(network.scenario, seed)
    if policy == SHUFFLED:
        epochs = play_shuffled(world, seed)
    else:
        epochs = play(world, checked_policy(policy), EPOCHS)
    ages, spent = zip(*((world.ages, world.books.transmission_cost) for _ in epochs), strict=True)
    ages = np.array(ages[WARM_UP:])[:, : network.living]
    holding = sum(
        np.take(user.holding_costs, own - 1, mode="clip").sum()
        for user, own in zip(world.users, ages.T, strict=False)
    )
    cost = (holding + spent[-1] - spent[WARM_UP - 1]) / len(ages)
    return Result(float(cost), float(ages.max() / network.round))


def results_of(seed):
    policies = [ROUND_ROBIN, *POLICIES] + [SHUFFLED] * (PERIODIC in draw(seed).traits)
    return {policy: measure(seed, policy) for policy in policies}


def ratio(results, policy):
    """Where round robin does better than a shuffled order beside a jammer, that is its luck."""
    baselines = (results[name].cost for name in (ROUND_ROBIN, SHUFFLED) if name in results)
    return results[policy].cost / max(baselines)


def show(found):
    """`found` has the results of each seed."""

    def row(what, *columns):
        figures = (f(values) for values in columns for f in (np.mean, _percentile, np.max))
        print(f"  {what:<34}{len(columns[0]):>5}" + "".join(f"{x:>9.3f}" for x in figures))

    def against(baseline, cases):
        return ([each[p].cost / each[baseline].cost for each in cases] for p in POLICIES)

    groups = defaultdict(list)
    for seed, results in found.items():
        for trait in draw(seed).traits:
            groups[trait].append(results)
    everything = [*found.values()]
    print(" " * 41 + "".join(f"{policy:>27}" for policy in POLICIES))
    print(f"  {'cost against round robin':<31}networks" + "     mean      p95    worst" * 2)
    for what, cases in [("all", everything), *sorted(groups.items())]:
        row(what, *([ratio(each, policy) for each in cases] for policy in POLICIES))
    row("all, never against shuffled", *against(ROUND_ROBIN, everything))
    if periodic := groups[PERIODIC]:
        row("periodic, against a fixed order", *against(ROUND_ROBIN, periodic))
        row("periodic, against shuffled", *against(SHUFFLED, periodic))
    print("  worst age in rounds")
    for what, cases in ("all", everything), ("long tables", groups["long tables"] or everything):
        row(what, *([each[policy].worst_age for each in cases] for policy in POLICIES))
        row("  under round robin", [each[ROUND_ROBIN].worst_age for each in cases])
    for policy in POLICIES:
        seed = max(found, key=lambda seed, policy=policy: ratio(found[seed], policy))
        print(f"  worst for {policy}: seed {seed}, {'; '.join(draw(seed).traits)}")


def _percentile(values):
    return np.percentile(values, 95)


def scoreboard(first=FIRST_REPORTED_SEED, count=NETWORKS, output=None):
    seeds = range(first, first + count)
    jobs = [partial(results_of, seed) for seed in seeds]
    found = dict(zip(seeds, run_jobs(jobs, core_count(), None), strict=True))
    if output:
        output.write_text(json.dumps(found))
    show(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=FIRST_REPORTED_SEED, help="the first seed")
    parser.add_argument("--count", type=int, default=NETWORKS, help="of networks")
    parser.add_argument("--output", type=Path, help="a JSON file for each network's results")
    scoreboard(**vars(parser.parse_args()))
