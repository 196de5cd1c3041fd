"""Ages on real frames, with the idle slots declared and not. Nothing is timed.

python -m tests.benchmarks.frames [python | c++] [SEEDS]
"""

import logging
import sys
from functools import partial

import numpy as np

from aoisched.client import Policy
from tests.support import frames
from tests.support.frames import FRAMES, Air
from tests.support.puppets import PUPPETS
from tests.support.servers import ServerThread

POLICIES = Policy("idx-v-r", "channel"), Policy("priced", "link")
UNDECLARED = "skipped", "asked", "empty"
USABLE_SLOTS, UNDECLARED_SLOTS = 2_000, 8_000


def ages(language="c++", seeds=3):
    logging.getLogger("aoisched.client").setLevel(logging.ERROR)
    for policy in POLICIES:
        print(f"  {policy.name} + {policy.estimator}, {language}. Mean age (oldest user's):")
        for name, frame in FRAMES.items():
            runs = [declared(language, frame, policy, seed) for seed in range(int(seeds))]
            own, dense, turns = np.mean(runs, axis=0)
            print(
                f"    {name:19} declared {own / dense:.3f} of usable only, "
                f"{own / turns:.3f} of round robin; {undeclared(language, frame, policy)}",
                flush=True,
            )
        for frame, cycle, awake in ((10, 100, [7]), (101, 100, [7]), (101, 250, range(40, 45))):
            with ServerThread() as server:
                start = partial(PUPPETS[language], server.address)
                heard = frames.wake_ups_heard(start, policy, frame, cycle, awake, 15)
            print(f"    awake {len(awake)} of {cycle}, frames of {frame}: {heard} of 15 wake-ups")


def declared(language, frame, policy, seed):
    air = partial(Air, frame, USABLE_SLOTS, seed)
    with ServerThread() as server:
        start = partial(PUPPETS[language], server.address)
        own, _ = frames.numbered(air(), start, policy, "declared")
        dense = frames.usable_only(air(), start, policy)
    return own.mean(), dense.mean(), frames.round_robin(air(), policy).mean()


def undeclared(language, frame, policy):
    count = min(UNDECLARED_SLOTS * len(frame.usable) // frame.period, USABLE_SLOTS)
    air = partial(Air, frame, count, 0)
    turns = frames.round_robin(air(), policy)
    with ServerThread() as server:
        start = partial(PUPPETS[language], server.address)
        runs = {way: frames.numbered(air(), start, policy, way)[0] for way in UNDECLARED}
    return ", ".join(
        f"{way} {each.mean() / turns.mean():.2f} ({each.max() / turns.max():.2f})"
        for way, each in runs.items()
    )


if __name__ == "__main__":
    ages(*sys.argv[1:])
