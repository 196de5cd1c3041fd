"""Ages on real frames, with the idle slots declared and not. No timing, so any machine will do.

python -m tests.benchmarks.frames [python | c++] [USABLE_SLOTS]
"""

import logging
import sys
from functools import partial

from aoisched.client import Client, Policy
from tests.support import frames
from tests.support.frames import FRAMES, Air
from tests.support.puppets import PUPPETS
from tests.support.servers import ServerThread

UNDECLARED = "skipped", "asked", "empty"


def ages(language="python", usable_slots=1_500):
    logging.getLogger("aoisched.client").setLevel(logging.ERROR)
    for policy in (Policy("idx-v-r", "channel"), Policy("priced", "link")):
        print(f"  {policy.name} + {policy.estimator}, {language}. Mean age (oldest user's):")
        for name, frame in FRAMES.items():
            count = max(
                int(usable_slots) * len(frame.usable) // frame.period, int(usable_slots) // 4
            )
            air = partial(Air, frame, count, seed=1)
            with ServerThread() as server:
                start = partial(PUPPETS[language], server.address)
                turns = frames.round_robin(air(), policy)
                dense = frames.usable_only(air(), start, policy)
                declared, *others = [
                    frames.numbered(air(), start, policy, way)[0]
                    for way in ("declared", *UNDECLARED)
                ]
            undeclared = ", ".join(
                f"{way} {each.mean() / turns.mean():.2f} ({each.max() / turns.max():.2f})"
                for way, each in zip(UNDECLARED, others, strict=True)
            )
            print(
                f"    {name:19} declared: {declared.mean() / dense.mean():.3f} of usable only, "
                f"{declared.mean() / turns.mean():.3f} of round robin; undeclared: {undeclared}"
            )
        with ServerThread() as server, Client(server.address) as client:
            start = partial(PUPPETS[language], server.address)
            for frame, cycle, awake in ((10, 100, [7]), (101, 100, [7]), (101, 250, range(40, 45))):
                heard = frames.wake_ups_heard(start, policy, frame, cycle, awake, 15)
                client.delete_access_point("sleeper")
                print(
                    f"    awake {len(awake)} of {cycle}, frames of {frame}: {heard} of 15 wake-ups"
                )


if __name__ == "__main__":
    ages(*sys.argv[1:])
