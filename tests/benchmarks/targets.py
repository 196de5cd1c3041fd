"""Which mixes of age targets are met, with learned rates. Nothing here is timed.

    python -m tests.benchmarks.targets [SEEDS] [EPOCHS]

Each figure is the worst user's late share or mean age, as a share of what its target allows.
"""

import math
import random
import sys
from functools import partial
from itertools import cycle

import numpy as np

from aoisched.client import AgeTarget
from aoisched.lab.load import least_deliveries
from aoisched.lab.run import checked_policy, play
from aoisched.lab.workers import core_count, run_jobs
from aoisched.sim.world import World
from tests.support.networks import scenario

CHANNELS = 4
WARM_UP = 3_000
EACH_SLOT, FRAMES = {"frame": 1}, {"frame": 10, "lead": 50}
KINDS = [(20, 0.01, 0), (40, 0.001, 0), (100, 0.001, 0), (0, 0, 6), (0, 0, 25)]
"""A deadline, its late share and a mean age, in epochs."""
RADIOS = {
    "independent losses": {},
    "link fades": {"link_fading": {"doppler": 0.01, "margin_db": 15}},
    "user fades": {"fading": {"doppler": 0.03, "margin_db": 15}},
    "periodic sensors": {"sampling": {"kind": "periodic", "period": [3, 6]}},
}


def grants_needed(kind, rate, timing):
    """In an epoch. With a long lead no loss can be answered, so the grants are evenly spaced."""
    deadline, late_share, mean = kind
    if timing == EACH_SLOT:
        return least_deliveries(AgeTarget(*kind), rate) / rate
    if deadline:
        return math.log(late_share) / math.log(1 - rate) / deadline
    return (2 - rate) / (rate * (2 * mean - 1))


def mix(load, timing, seed, radio=None):
    """Users of the five kinds in turn, with links of 60 to 95%, until they need that load."""
    rng, users, grants = random.Random(seed), [], 0
    kinds = cycle(KINDS)
    while grants < load * CHANNELS:
        rate, kind = rng.uniform(0.6, 0.95), next(kinds)
        deadline, late_share, mean = kind
        grants += grants_needed(kind, rate, timing)
        target = {"max_age": deadline, "late_share": late_share} if deadline else {"mean_age": mean}
        users.append({"id": len(users), "target": target, "link_quality": rate} | (radio or {}))
    return users


def ages_of(users, timing, policy, seed, epochs, **channel):
    """Each epoch's ages after the warm-up, and the world at the end."""
    channels = [{"id": "c", "count": CHANNELS, "success_rate": 1} | channel]
    world = World(scenario(users=users, channels=channels, timing=timing), seed)
    played = play(world, checked_policy(policy), WARM_UP + epochs)
    return np.array([world.ages for _ in played][WARM_UP:]), world


def shares_used(users, ages):
    """For each user, how much of what its target allows it has used."""
    return np.array(
        [
            own.mean() / target["mean_age"]
            if "mean_age" in target
            else np.mean(own > target["max_age"]) / target["late_share"]
            for target, own in zip((user["target"] for user in users), ages.T, strict=False)
        ]
    )


def worst_shares(load, timing, radio, policy, seed, epochs):
    users = mix(load, timing, seed, RADIOS[radio])
    used = shares_used(users, ages_of(users, timing, policy, seed, epochs)[0])
    is_mean = np.array(["mean_age" in user["target"] for user in users])
    return used[~is_mean].max(), used[is_mean].max(), np.mean(used <= 1)


def targets(seeds=3, epochs=40_000):
    cases = [(0.85, EACH_SLOT, "independent losses"), (0.75, FRAMES, "independent losses")]
    cases += [(0.5, timing, radio) for radio in [*RADIOS][1:] for timing in (EACH_SLOT, FRAMES)]
    for load, timing, radio in cases:
        for policy in "idx-v-r", "priced+link":
            jobs = [
                partial(worst_shares, load, timing, radio, policy, s, epochs) for s in range(seeds)
            ]
            late, mean, met = np.array(run_jobs(jobs, core_count(), None)).T
            print(
                f"  {radio}, load {load}, frames of {timing['frame']}, {policy}: "
                f"{met.mean():.1%} met; worst deadline {late.max():.2f}, "
                f"worst mean {mean.max():.3f}",
                flush=True,
            )


if __name__ == "__main__":
    targets(*map(int, sys.argv[1:]))
