"""Radios with real frames, and the ages that a driver gets on them.

Ages are counted by the radio, in its own slots. The luck of the k-th usable slot is the same in
every run, however the slots are numbered.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from aoisched.client import Absence, AccessPoint, Channel, Outcome, RoundRobin, User


@dataclass(frozen=True)
class Frame:
    period: int
    usable: tuple
    frame: int
    """As the recipe has it, in slots. It is the lead too."""
    users: int
    channels: int
    receivers: int = 0
    modulus: int | None = None

    @property
    def absence(self):
        return Absence(self.period, set(range(self.period)) - set(self.usable))

    def slots(self, count):
        """The first so many that are usable."""
        every = (start + each for start in itertools.count(0, self.period) for each in self.usable)
        return list(itertools.islice(every, count))

    def access_point(self, id, policy, slots_per_epoch):
        """The cost is the age, in a table that outlasts four turns of all."""
        turn = self.users / (self.receivers or self.channels) * self.period / len(self.usable)
        length = round(4 * max(turn, self.period) / slots_per_epoch)
        users = [User(str(n), range(1, length + 1)) for n in range(self.users)]
        channels = [Channel(str(m)) for m in range(self.channels)]
        return AccessPoint(id, users, channels, policy, self.receivers)


FRAMES = {
    "DDDSU": Frame(5, (4,), 40, 10, 2, modulus=20_480),
    "DDDSU, one channel": Frame(5, (4,), 10, 10, 1, modulus=20_480),
    "DDDDDDDSUU": Frame(10, (8, 9), 40, 20, 4, modulus=20_480),
    "2 of 7": Frame(7, (1, 2), 7, 10, 4, receivers=1),
    "6 of 7": Frame(7, (1, 2, 3, 4, 5, 6), 7, 14, 4, receivers=1),
    "4 of 101": Frame(101, (1, 2, 3, 4), 101, 12, 4, receivers=1),
    "16 of 101": Frame(101, tuple(range(3, 99, 6)), 101, 30, 4, receivers=1),
    "90 of 101": Frame(101, tuple(range(11, 101)), 101, 30, 4, receivers=1),
}


class Air:
    """Without a seed, nothing is lost."""

    def __init__(self, frame, count, seed):
        self.frame, self.slots = frame, frame.slots(count)
        random = np.random.default_rng(seed)
        rates = random.uniform(0.7, 0.95, (frame.users, 1)) * np.linspace(1, 0.8, frame.channels)
        self._luck = random.random((count, *rates.shape)) < (1 if seed is None else rates)
        self._deliveries = np.zeros((self.slots[-1] + 1, frame.users), dtype=bool)

    def transmit(self, k, grants):
        outcomes = [Outcome(u, c, bool(self._luck[k, int(u), int(c)])) for u, c in grants]
        self._deliveries[self.slots[k], [int(u) for u, _, heard in outcomes if heard]] = True
        return outcomes

    def ages(self):
        """Each user's mean, once the first quarter has gone to learning."""
        slots = np.arange(len(self._deliveries))[:, None]
        ages = slots + 1 - np.maximum.accumulate(self._deliveries * slots)
        return ages[len(ages) // 4 :].mean(axis=0)


def round_robin(air, policy):
    access_point, turns = air.frame.access_point("", policy, 1), RoundRobin()
    for k in range(len(air.slots)):
        air.transmit(k, turns(access_point))
    return air.ages()


def usable_only(air, start, policy):
    """The slots in which nobody can send have no numbers."""
    frame = air.frame
    share = len(frame.usable) / frame.period
    epochs = round(frame.frame * share)
    access_point = frame.access_point("usable only", policy, 1 / share)
    with start(access_point, frame=epochs, lead=epochs, lock_step=True) as driver:
        for k in range(len(air.slots)):
            driver.report(k, air.transmit(k, driver.assignments(k)))
        driver.close()
    return air.ages()


def numbered(air, start, policy, idle_slots):
    """Every slot has its number. The idle ones are "declared", "skipped", "asked" for but not
    reported, or reported as "empty". Returns the driver's statistics too."""
    frame, usable = air.frame, {slot: k for k, slot in enumerate(air.slots)}
    access_point = frame.access_point(idle_slots, policy, 1)
    options = {"frame": frame.frame, "lead": frame.frame, "modulus": frame.modulus}
    absences = [frame.absence] * (idle_slots == "declared")
    ticks = range(air.slots[-1] + 1) if idle_slots in ("asked", "empty") else air.slots
    with start(access_point, absences=absences, lock_step=True, **options) as driver:
        for tick in ticks:
            slot = tick % frame.modulus if frame.modulus else tick
            grants = driver.assignments(slot)
            if tick in usable:
                driver.report(slot, air.transmit(usable[tick], grants))
            elif idle_slots == "empty":
                driver.report(slot, [])
        driver.close()
        return air.ages(), driver.statistics()


def wake_ups_heard(start, policy, frame, cycle, awake, count):
    """In how many of its wake-ups a sleeper is granted, beside ten users that never sleep."""
    users = [User(id, range(1, 2 * cycle)) for id in (*"0123456789", "sleeper")]
    access_point = AccessPoint("sleeper", users, [Channel("0"), Channel("1")], policy)
    asleep = Absence(cycle, set(range(cycle)) - set(awake), ["sleeper"])
    random, heard = np.random.default_rng(1), set()
    with start(access_point, frame=frame, absences=[asleep], lock_step=True) as driver:
        for slot in range(count * cycle):
            grants = driver.assignments(slot)
            if "sleeper" in dict(grants):
                assert slot % cycle in awake
                heard.add(slot // cycle)
            driver.report(slot, [Outcome(*grant, random.random() < 0.9) for grant in grants])
        driver.close()
    return len(heard)
