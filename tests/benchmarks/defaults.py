"""The README's loop on a driver with no options: `python -m tests.benchmarks.defaults`."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from aoisched.client import AccessPoint, Channel, Outcome, Policy, User
from tests.benchmarks import rig
from tests.benchmarks.rig import show
from tests.support.puppets import PUPPETS, built

LANGUAGES = "python", "c++"
SLOTS = {0.005: 2_000, 0.02: 250, 0.1: 80, 1: 30}
USERS = [User("pump", [1, 2, 4, 8]), User("valve", [1, 3, 9])]


def plain_loop(address, seconds, slots, language):
    """There is no `prepare`, so the slots that pass while the driver registers count too."""
    id = f"{language}-{slots}"
    hall = AccessPoint(id, USERS, [Channel("11", 0.5)], Policy("priced", "link"))
    with PUPPETS[language](address, hall) as driver:
        if language == "c++":
            driver.call("plain_loop", slots, round(1e6 * seconds))
        else:
            for slot in range(slots):
                grants = driver.assignments(slot)
                time.sleep(seconds)
                driver.report(slot, [Outcome(*grant, slot % 5 > 0) for grant in grants])
        return driver.statistics()


def planned_share():
    built("puppet")
    with rig.service() as server, ThreadPoolExecutor() as pool:
        for seconds, slots in SLOTS.items():
            ends = pool.map(partial(plain_loop, server.address, seconds, slots), LANGUAGES)
            for language, end in zip(LANGUAGES, ends, strict=True):
                share = 100 * (1 - end.fallback_epochs / slots)
                detail = f"{end.fallback_epochs} of {slots:,} on the fallback; lead {end.lead}"
                what = f"{language} at {1e3 * seconds:g} ms: planned"
                show(what, share, at_least=90, unit="%", detail=detail)


if __name__ == "__main__":
    planned_share()
