"""Random calls, legal and not, through random faults. The model is the radio's own notebook."""

import os
import random
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace

import pytest

from aoisched.client import Absence, AccessPoint, Channel, Outcome, SchedulerError, User
from tests.support import proxy as faults

SEEDS = range(int(os.environ.get("AOISCHED_MODEL_SEEDS", 3)))
SHARES = {"a": 0, "b": 0.05, "c": 0.3, "d": 0, "e": 0}
USERS = {id: User(id, [1, 2, 4, 8], share) for id, share in SHARES.items()}
CHANNELS = [Channel("x"), Channel("y")]
FAULTS = [faults.DOWN, faults.ANSWER_LOST, faults.OVERLOADED, faults.SWAMPED, faults.DISK_FULL]


class Radio:
    def __init__(self, seed, start_driver, proxy, client):
        self.random, self.proxy, self.client = random.Random(seed), proxy, client
        pick = self.random.choice
        self.modulus = [None, 2**32, 20_480][seed % 3]
        self.first = self.tick = pick([0, 7, 20_400, 2**32 - 50]) % (self.modulus or 2**62)
        self.config = AccessPoint("model", list(USERS.values()), CHANNELS)
        self.absences, self.unavailable = [], set()
        self.attempts, self.grants = Counter(), defaultdict(list)
        timing = {"frame": pick([1, 4, 10]), "lead": pick([None, 0, 30]), "modulus": self.modulus}
        self.driver = start_driver(self.config, **timing)
        self.play()

    def slot(self, ahead=0):
        return (self.tick + ahead) % (self.modulus or 2**62)

    def is_absent(self, user, channel):
        return any(
            self.slot() % each.period in each.slots
            and (
                user in each.user_ids
                or channel in each.channel_ids
                or not (each.user_ids or each.channel_ids)
            )
            for each in self.absences
        )

    def ask(self):
        before = self.driver.statistics()
        grants = self.driver.assignments(self.slot())
        after = self.driver.statistics()
        assert after.error or after.fallback_epochs == before.fallback_epochs
        assert len(dict(grants)) == len({channel for _, channel in grants}) == len(grants)
        members = {user.id for user in self.config.users} | {"falls"}
        for user, channel in grants:
            assert user in members - self.unavailable
            assert channel in "xy"
            assert not self.is_absent(user, channel)
            self.grants[user].append(self.tick)
        return [Outcome(*grant, self.random.random() < 0.8) for grant in grants]

    def tell(self, outcomes, extra=()):
        self.driver.report(self.slot(), [*outcomes, *extra])
        self.attempts.update(channel for user, channel, _ in outcomes if user != "falls")
        self.tick += 1

    def play(self):
        for _ in range(self.random.randint(2, 12)):
            self.tell(self.ask())

    def skip(self):
        self.tick += self.random.choice([1, 3, 200, 900, 5_000])
        self.play()

    def ask_a_frame_ahead(self):
        asked = []
        for _ in range(20):
            asked.append(self.ask())
            self.tick += 1
        self.tick -= len(asked)
        for outcomes in asked:
            self.tell(outcomes)

    def go_back(self):
        slot = self.slot(-self.random.randint(1, 2))
        call = self.random.choice([self.driver.assignments, lambda s: self.driver.report(s, [])])
        with pytest.raises(SchedulerError, match="is not after slot"):
            call(slot)

    def name_no_slot(self):
        with pytest.raises(SchedulerError, match="slot is -1"):
            self.driver.report(-1, [])

    def look_far_ahead(self):
        for _ in range(self.random.randint(1, 3)):
            look = self.random.choice([self.driver.assignments, self.driver.has_plan])
            with suppress(SchedulerError):
                look(self.slot(self.random.choice([300, 700, 1_400, 9_000, 10**9])))
        self.play()

    def glitch(self):
        """For one slot the counter is wrong, in every call."""
        slot = self.slot(self.random.choice([2_000, 10**9]))
        with suppress(SchedulerError):
            grants = self.driver.assignments(slot)
            self.driver.report(slot, [Outcome(*grant, True) for grant in grants])
        self.play()

    def spoil_a_report(self):
        outcomes = self.ask()
        spoilt, named = [Outcome("stranger", "x", True)], "stranger"
        if outcomes and self.random.random() < 0.7:
            spoilt, named = [outcomes[0]], "twice"
            if self.random.random() < 0.5:
                outcomes[0] = Outcome(*outcomes[0][:2], True, sample_age_epochs=-1)
                spoilt, named = [], "sample_age_epochs"
        self.tell(outcomes, spoilt)
        said = self.driver.statistics()
        # The session may have had something to say in the same instant.
        assert any(word in said.error for word in (named, "falls", "restored"))

    def update(self):
        """Those with a budget stay, since one who comes back is a newcomer."""
        outcomes = self.ask()
        users = [user for id, user in USERS.items() if id in "abc" or self.random.random() < 0.6]
        self.config = replace(self.config, users=users)
        self.driver.update(self.config)
        self.tell(outcomes)

    def update_wrongly(self):
        self.driver.update(replace(self.config, users=[*self.config.users, User("falls", [2, 1])]))
        self.play()

    def set_unavailable(self):
        self.unavailable = set(self.random.sample("abcdz", self.random.randint(0, 2)))
        self.driver.set_unavailable(sorted(self.unavailable))

    def set_absences(self):
        known = [Absence(5, [0, 1, 2]), Absence(7, [1, 2], ["a"]), Absence(2, [1], [], ["x"])]
        self.absences = self.random.sample([*known, Absence(1, [0])], self.random.randint(0, 2))
        self.driver.set_absences(self.absences)

    def fault(self):
        if not self.proxy.refusals:
            self.proxy.refusals.extend(self.random.choices(FAULTS, k=2))
        self.play()

    def meddle(self):
        self.settle()
        self.client.update_access_point("model", channels=[Channel("foreign")])
        self.play()

    def settle(self):
        while True:
            try:
                assert self.driver.prepare(self.slot(), 60)
                return
            except SchedulerError as error:
                if "update was refused" not in str(error):
                    raise

    def play_in_time(self, count):
        for _ in range(count):
            self.settle()
            self.tell(self.ask())

    def finish(self):
        self.proxy.refusals.clear()
        self.absences, self.unavailable = [], set()
        self.driver.set_absences([])
        self.driver.set_unavailable()
        # Past all that has been planned or asked for, and on until the last incident is forgotten.
        self.tick += 1_500
        self.tell(self.ask())
        self.play_in_time(45)
        before = self.driver.statistics()
        self.play_in_time(10)
        after = self.driver.statistics()
        assert (after.fallback_epochs, after.error) == (before.fallback_epochs, "")
        self.driver.close()


ACTS = ["play", "skip", "ask_a_frame_ahead", "go_back", "name_no_slot", "look_far_ahead", "glitch"]
ACTS += ["spoil_a_report", "update", "update_wrongly", "set_unavailable", "set_absences"]
ACTS += ["fault", "meddle", "settle"]


@pytest.mark.parametrize("seed", SEEDS)
def test_whatever_is_called_the_driver_refuses_at_once_or_keeps_exact_books(
    seed, start_driver, proxy, client
):
    radio = Radio(seed, start_driver, proxy, client)
    for act in radio.random.sample(ACTS * 2, 2 * len(ACTS)):
        print(radio.tick, act)
        getattr(radio, act)()
    radio.finish()

    status = client.get_status("model")
    assert (status.epoch, status.epoch_count) == (radio.tick + 1, radio.tick - radio.first)
    assert {each.id: each.attempt_count for each in status.channels} == radio.attempts
    assert status.late_report_count == 0
    assert set(client.get_access_point("model").users) == set(radio.config.users)
    for user in "bc":
        # For any two grants i < j, j − i + 1 ≤ share·(the epochs from one to the other) + 8.
        surplus = [n - SHARES[user] * tick for n, tick in enumerate(radio.grants[user])]
        worst = max(each - min(surplus[: n + 1]) for n, each in enumerate(surplus))
        assert worst + 1 <= SHARES[user] + 8
