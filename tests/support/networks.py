"""Small networks, and a seeded life for an access point to lead."""

import random
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

from aoisched.client import (
    AccessPoint,
    AgeTarget,
    Channel,
    Outcome,
    Policy,
    Report,
    User,
    resource_units,
)
from aoisched.core import access_point as core
from aoisched.core.messages import Question
from aoisched.core.messages import Report as CoreReport
from aoisched.core.network import config
from aoisched.sim.scenario import scenario_from

HALL = AccessPoint(
    "hall",
    [User("pump", [1, 2, 4, 8]), User("valve", [1, 3, 9]), User("fan", [2, 2, 5, 5, 20])],
    [Channel("11", 0.5), Channel("16", 0.25)],
)

CELL = AccessPoint(
    "cell",
    [
        User("stop", target=AgeTarget(20, 0.001)),
        User("thermometer", target=AgeTarget(mean_age_epochs=60_000)),
        User("arm", [1.5, 2.5, 7], 0.5, AgeTarget(50, 0.01, 12.5)),
        User("lamp", [2, 3, 40]),
    ],
    HALL.channels,
    epoch_seconds=0.001,
)

WIFI = AccessPoint(
    "wifi",
    [User(f"u{n}", range(1, 21)) for n in range(12)],
    [Channel(unit.id, blocks=unit.blocks) for unit in resource_units(20)],
)

EVERY_POLICY = [
    *(Policy(name) for name in ("idx-v-r", "idx-v", "idx-c", "idx-c-r", "m-S", "m-T")),
    Policy("idx-v-r-q"),
    Policy("idx-v-r", "empirical"),
    Policy("idx-v-r", ucb_sigma=10),
    Policy("idx-c-r", ucb_sigma=-10),
    Policy("idx-v-r", "link"),
    Policy("priced"),
    Policy("priced", "link", half_life_epochs=200),
]

# Small whole numbers and eighths make exact ties common.
cost_tables = st.lists(st.integers(0, 12).map(float), min_size=1, max_size=7).map(sorted)
rates = st.integers(0, 8).map(lambda eighths: eighths / 8)
transmission_costs = st.integers(0, 12).map(lambda halves: halves / 2)


def share_a_block(access_point, channel_ids):
    blocks = {channel.id: channel.blocks for channel in access_point.channels}
    used = [block for id in channel_ids for block in blocks[id]]
    return len(set(used)) < len(used)


def core_access_point(tables, channels, *policy, shares=None, **policy_keys):
    """`channels` holds (τ,) or (τ, known rate). Users are u0, u1, … and channels c0, c1, …"""
    shares = shares or [0] * len(tables)
    return core.AccessPoint(
        config.Config.of(
            "test",
            [config.User(f"u{n}", table, shares[n]) for n, table in enumerate(tables)],
            [config.Channel(f"c{m}", *channel) for m, channel in enumerate(channels)],
            config.PolicyChoice(*policy, **policy_keys),
        )
    )


def ask(access_point, question):
    return access_point.handle([], question).decisions[0]


def tell(access_point, report):
    access_point.handle([report], None)


def record(journaled, fact):
    journaled._store.append(*(entry := journaled.entry_for(fact)))
    if journaled.advance(entry, fact):
        journaled.write_snapshot(journaled.snapshot())


def set_ages(access_point, ages):
    access_point.books.ages[:] = ages


def drive(access_point, rate, epochs, seed=0):
    """Follows the decisions over a radio `rate(channel, user)`, and returns each epoch's pairs."""
    rng, history = np.random.default_rng(seed), []
    for _ in range(epochs):
        epoch, assignments = ask(access_point, Question())
        pairs = [(int(channel[1:]), int(user[1:])) for user, channel, _ in assignments]
        outcomes = [(f"u{n}", f"c{m}", bool(rng.random() < rate(m, n))) for m, n in pairs]
        tell(access_point, CoreReport(epoch, outcomes))
        history.append(pairs)
    return history


def scenario(**data):
    return scenario_from(data, "test", Path("test"))


def live(send, id, policy, epochs, seed=0, batteries=False):
    """Leads an access point through gaps, late reports, plans, old samples, joins and leaves.

    `send(call)` must run `call(client)` and return its result. Any two runs ask the same things
    for as long as they get the same answers, which are returned. With `batteries`, two users in
    three have a budget, and sensors send no null frames.
    """
    rng = random.Random(seed)

    def user(number):
        costs = sorted(rng.uniform(0, 20) for _ in range(rng.randint(2, 8)))
        return User(f"u{number}", costs, batteries * (number % 3) / 16)

    def answer(user_id, channel_id, epoch, is_sensor):
        heard = rng.random() < 0.4 + 0.25 * int(channel_id[1:])
        age = epoch % 5 if heard and is_sensor else 0
        is_empty = heard and is_sensor and sent.get(user_id) == epoch - age
        if batteries and is_sensor and (is_empty or not heard):
            return Outcome(user_id, channel_id, False, unheard=True)
        if is_empty:
            return Outcome(user_id, channel_id, False, empty=True)
        if heard:
            sent[user_id] = epoch - age
        return Outcome(user_id, channel_id, heard, sample_age_epochs=age)

    users, sent = [user(number) for number in range(6)], {}
    channels = [Channel(f"c{m}", rng.uniform(0, 8)) for m in range(3)]
    send(lambda c: c.create_access_point(AccessPoint(id, users, channels, policy)))
    answers, epoch, report, held = [], 5_000, None, []
    for turn in range(epochs):
        if turn % 37 == 36:
            change = {"users": [user(6 + turn)], "remove_user_ids": [users.pop(0).id]}
            change["max_transmissions"] = 2 * (turn % 2 == 0)
            users += change["users"]
            send(lambda c, change=change: c.update_access_point(id, **change))
        busy = {"unavailable_user_ids": [u.id for u in users if rng.random() < 0.1]}
        if turn % 12 == 5:
            done = [report] if report else []
            answers.append(send(lambda c, e=epoch, done=done: c.plan(id, e + 1, 9, done)))
        decision = send(lambda c, e=epoch, r=report, busy=busy: c.step(id, e, r, **busy))
        answers.append(decision)
        outcomes = [
            answer(user_id, channel_id, epoch, is_sensor=turn > 20 and int(user_id[1:]) % 2)
            for user_id, channel_id, _ in decision.assignments
        ]
        report = Report(epoch, outcomes)
        if held and turn % 5 == 0:
            late = held.pop(0)
            if late.epoch > epoch - 60:
                answers.append(send(lambda c, r=late: c.report_outcome(id, r.epoch, r.outcomes)))
        if rng.random() < 0.08:
            held.append(report)
            report = None
        epoch += rng.choice([1] * 15 + [3])
    return [*answers, send(lambda c: c.get_status(id)), send(lambda c: c.get_link_estimates(id))]
