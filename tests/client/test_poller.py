"""The poller against a real server, on a simulated clock. `test_poller_live` has the real one."""

import asyncio
import itertools
import math
import random
from dataclasses import replace

import pytest

from aoisched.client import (
    AccessPoint,
    AgeTarget,
    Channel,
    Condition,
    InvalidArgumentError,
    Poller,
    SchedulerError,
    TargetState,
    User,
)
from tests.support.devices import Device, SimulatedGateway, gateway_of, mixed, poll_in_turn
from tests.support.simulated_time import InstantClient, SimulatedClock

EPOCH = 0.02


class Rig:
    def __init__(self, server, client):
        self.clock, self._client = SimulatedClock(), client
        self.async_client = InstantClient(server.address, client)

    def poller(self, devices, *, read=None, epoch=EPOCH, timeout=0.25, seed=0, **options):
        self.epoch, self.gateway = epoch, SimulatedGateway(devices, self.clock, seed)
        access_point = gateway_of(devices, epoch, **options)
        return Poller(self.async_client, access_point, read or self.gateway.read, timeout)

    def run(self, *coroutines):
        async def together():
            await asyncio.gather(*coroutines)
            assert len(asyncio.all_tasks()) == 1, "a task was left behind"

        self.clock.run(together())

    def status(self):
        return self._client.get_status("gateway")

    def users(self):
        return {user.id: user for user in self.status().users}

    def not_answering(self):
        return {id for id, u in self.users().items() if u.condition == Condition.NOT_ANSWERING}

    def assert_that_the_ages_agree(self, ids, seconds, rel=0.1):
        """The server counts whole slots, so it may be off by up to one."""
        users = self.users()
        booked = {id: users[id].mean_age * self.epoch for id in ids}
        measured = {id: self.gateway.mean_age(id, seconds) for id in ids}
        assert booked == pytest.approx(measured, rel=rel, abs=self.epoch)


@pytest.fixture
def rig(server, client, monkeypatch):
    rig = Rig(server, client)
    rig.clock.install(monkeypatch.setattr)
    return rig


def good(count, name="good", **traits):
    return [Device(f"{name}-{n}", **{"latency": 0.002} | traits) for n in range(count)]


async def after(seconds, act, *arguments):
    await asyncio.sleep(seconds)
    act(*arguments)


def test_a_mix_of_devices_is_fresher_than_in_turn_and_only_the_dead_are_called_dead(rig):
    devices, seconds, called_dead = mixed(20), 30, set()
    living = {device.id for device in devices if device.loss < 1}
    poller, plain = rig.poller(devices, seed=20), SimulatedGateway(devices, rig.clock, 20)

    async def watch():
        for _ in range(2 * seconds):
            await asyncio.sleep(0.5)
            called_dead.update(rig.not_answering())

    slots = round(seconds / EPOCH)
    rig.run(poller.run(seconds), poll_in_turn(plain, devices, seconds, slots, 0.25), watch())

    ours, theirs = (sum(g.mean_age(id, seconds) for id in living) for g in (rig.gateway, plain))
    assert ours <= 0.85 * theirs
    assert rig.gateway.requests.total() <= plain.requests.total()
    assert called_dead == rig.not_answering() == {device.id for device in devices} - living
    assert rig.gateway.most_open == 1
    assert poller.fallback_epochs == poller.skipped_epochs == 0
    rig.assert_that_the_ages_agree(living, seconds)


@pytest.mark.parametrize("epoch", [0.001, 0.005, 0.1, 10])
def test_each_channel_carries_one_poll_in_each_slot_on_the_clock(rig, epoch):
    sent = []

    async def read(user_id, channel_id):
        sent.append((rig.clock.monotonic(), channel_id))

    poller, began = rig.poller(good(8), read=read, epoch=epoch, channels=2), rig.clock.monotonic()
    rig.run(poller.run(60 * epoch))
    assert [(at - began) / epoch for at, _ in sent] == pytest.approx(
        [n // 2 for n in range(120)], abs=1e-3
    )
    assert all({a[1], b[1]} == {"0", "1"} for a, b in zip(sent[::2], sent[1::2], strict=True))
    assert poller.fallback_epochs == 0
    assert sum(user.delivery_count for user in rig.users().values()) == 120


@pytest.mark.parametrize(("epoch", "latency"), [(0.02, 0.15), (0.002, 0.1), (0.001, 0.75)])
def test_answers_that_take_many_slots_count_and_hold_up_nobody(rig, epoch, latency):
    """In the last case they take longer than the poller holds a slot's report back."""
    devices, seconds = [*good(2, "slow", latency=latency), *good(6, latency=epoch / 2)], 6 * latency
    rig.run(rig.poller(devices, epoch=epoch, timeout=2 * latency).run(seconds))

    gateway, users = rig.gateway, rig.users()
    assert gateway.most_open == 1
    assert gateway.answers == gateway.requests
    assert gateway.requests.total() > 0.85 * seconds / epoch
    assert not rig.not_answering()
    for id in "slow-0", "slow-1":
        assert users[id].delivery_count >= gateway.answers[id] - 1 >= 3
    assert all(gateway.mean_age(device.id, seconds) < 6 * epoch for device in devices[2:])


@pytest.mark.parametrize("seed", range(6))
def test_the_server_books_what_happened_on_any_network(rig, seed):
    luck = random.Random(seed)
    epoch = luck.choice([0.002, 0.02, 0.5])
    devices = [
        Device(
            str(n),
            loss=luck.choice([0, 0, 0.3, 1]) if n else 0,
            latency=epoch * luck.choice([0.1, 1, 6]),
            period=epoch * luck.choice([0, 0, 12.3]),
        )
        for n in range(luck.randint(1, 12))
    ]
    poller = rig.poller(devices, epoch=epoch, timeout=8 * epoch, channels=luck.randint(1, 3))
    rig.run(poller.run(200 * epoch))

    gateway, status = rig.gateway, rig.status()
    assert gateway.most_open == 1
    assert sum(each.attempt_count for each in status.channels) == gateway.requests.total()
    assert sum(each.success_count for each in status.channels) == gateway.answers.total()
    assert {user.id: user.delivery_count for user in status.users} == {
        device.id: len(gateway.samples[device.id]) for device in devices
    }
    assert (status.missing_report_count, status.late_report_count) == (0, 0)
    rig.assert_that_the_ages_agree([device.id for device in devices], 200 * epoch)


def test_a_sample_that_is_read_again_is_empty_and_the_period_is_learned(rig):
    rig.run(rig.poller([Device("meter", latency=0.002, period=0.5), *good(6)]).run(10))
    gateway, meter = rig.gateway, rig.users()["meter"]
    repeats = gateway.answers["meter"] - len(gateway.samples["meter"])
    assert rig.status().channels[0].empty_count == repeats > 0
    assert meter.sampling.periodic
    assert meter.sampling.interval_epochs == pytest.approx(0.5 / EPOCH, rel=0.02)
    assert gateway.requests["meter"] < gateway.requests["good-0"] / 2


def test_a_time_that_is_worked_out_from_an_age_is_still_the_same_sample(rig):
    taken, luck = rig.clock.time() - 5, random.Random(0)

    async def read(user_id, channel_id):
        return taken + luck.uniform(0, EPOCH / 3)

    rig.run(rig.poller(good(1), read=read).run(1))
    assert rig.users()["good-0"].delivery_count == 1


def test_a_sample_that_is_old_on_arrival_has_that_age(rig):
    async def read(user_id, channel_id):
        return rig.clock.time() - 10.5 * EPOCH

    rig.run(rig.poller(good(1), read=read).run(2))
    assert rig.users()["good-0"].age == 11


def test_age_targets_share_out_the_requests(rig):
    devices, goals = good(9, loss=0.1), [0.06] + [1.0] * 8
    gateway = SimulatedGateway(devices, rig.clock)
    users = [
        User(device.id, target=AgeTarget(mean_age_epochs=goal / EPOCH))
        for device, goal in zip(devices, goals, strict=True)
    ]
    access_point = AccessPoint("gateway", users, [Channel("0")], epoch_seconds=EPOCH)
    rig.run(Poller(rig.async_client, access_point, gateway.read, 0.05).run(10))
    assert all(gateway.mean_age(d.id, 10) < goal for d, goal in zip(devices, goals, strict=True))
    assert {user.target_state for user in rig.users().values()} == {TargetState.MET}


def test_a_device_that_comes_back_to_life_is_served_again(rig):
    poller = rig.poller(devices := [Device("mote", loss=1), *good(4)])

    def revive():
        assert rig.not_answering() == {"mote"}
        devices[0].loss = 0

    rig.run(poller.run(8), after(4, revive))
    assert not rig.not_answering()
    assert rig.gateway.answers["mote"] > 20


async def raises():
    raise OSError("no route\nto host")


async def is_cancelled_within():
    raise asyncio.CancelledError


async def times_out():
    raise TimeoutError


def returns(value):
    return lambda: asyncio.sleep(0, value)


@pytest.mark.parametrize(
    ("fault", "logged"),
    [
        (raises, r"OSError('no route\nto host')"),
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: None, "must be an async function"),
        (returns("21.5"), "read returned '21.5'"),
        (returns(True), "read returned True"),
        (returns(math.nan), "read returned nan"),
        (asyncio.Future, None),
        (is_cancelled_within, None),
        (times_out, None),
    ],
)
def test_a_read_that_fails_or_hangs_is_a_loss_and_is_logged_once(rig, caplog, fault, logged):
    def read(user_id, channel_id):
        return fault() if user_id == "good-0" else rig.gateway.read(user_id, channel_id)

    rig.run(rig.poller(good(6), read=read, timeout=0.05).run(1))
    broken, *others = rig.users().values()
    assert broken.grant_count > 1
    assert broken.delivery_count == 0
    assert all(user.delivery_count == user.grant_count > 5 for user in others)
    assert len(caplog.messages) == bool(logged)
    assert not logged or ("'good-0'" in caplog.text and logged in caplog.text)


def test_a_read_that_resists_its_cancellation_gets_no_second_poll_and_no_credit(rig, caplog):
    began = []

    async def read(user_id, channel_id):
        if user_id == "good-0":
            began.append(rig.clock.monotonic())
            if len(began) == 1:
                with pytest.raises(asyncio.CancelledError):
                    await asyncio.Future()
                await asyncio.sleep(1.5)

    rig.run(rig.poller(good(4), read=read, timeout=0.1).run(2.5))
    assert began[1] - began[0] >= 1.6
    assert rig.users()["good-0"].delivery_count == len(began) - 1
    assert "'good-0' ignores its cancellation" in caplog.text


@pytest.mark.parametrize(
    "dated", [lambda now: now * 1e3, lambda now: now + 60, lambda now: now % 1e4]
)
def test_an_impossible_date_is_named_and_the_sample_is_taken_as_fresh(rig, caplog, dated):
    async def read(user_id, channel_id):
        return dated(rig.clock.time())

    rig.run(rig.poller(good(1), read=read).run(1))
    assert rig.users()["good-0"].peak_age == 1
    [message] = caplog.messages
    assert "check the device's clock" in message


def test_devices_join_and_leave_during_a_run(rig, caplog):
    devices = [Device("leaver", latency=5), *good(3), Device("joiner")]
    poller = rig.poller(devices, timeout=10)
    poller.update(gateway_of(devices[:-1], EPOCH))

    async def change():
        await asyncio.sleep(1)
        assert rig.gateway.open["leaver"] == 1
        poller.update(gateway_of(devices[1:], EPOCH))
        await asyncio.sleep(0.1)
        assert rig.gateway.open["leaver"] == 0
        assert rig.gateway.requests["joiner"] > 0

    rig.run(poller.run(2), change())
    users, answers = rig.users(), rig.gateway.answers
    assert {id: user.delivery_count for id, user in users.items()} == answers
    assert rig.gateway.requests["leaver"] == 1
    assert poller.access_point == gateway_of(devices[1:], EPOCH)
    assert not caplog.messages


@pytest.mark.parametrize("seed", range(3))
def test_no_report_is_refused_however_devices_and_channels_come_and_go(rig, caplog, seed):
    luck = random.Random(seed)
    devices = good(3) + good(3, "slow", latency=0.15) + good(2, "dead", loss=1)
    poller = rig.poller(devices)

    async def churn():
        for _ in range(20):
            await asyncio.sleep(luck.uniform(0, 0.15))
            present = luck.sample(devices, luck.randint(0, 8))
            poller.update(gateway_of(present, EPOCH, luck.randint(1, 3)))

    rig.run(poller.run(3), churn())
    assert rig.gateway.most_open == 1
    assert rig.users().keys() == {user.id for user in poller.access_point.users}
    assert [text for text in caplog.messages if "unused" not in text] == []


@pytest.mark.parametrize(("epoch", "stall"), [(0.02, 1), (0.002, 3), (0.02, 3_600)])
def test_a_stalled_loop_costs_its_slots_and_brings_no_burst_or_loss(rig, caplog, epoch, stall):
    sent = []

    def read(user_id, channel_id):
        sent.append(rig.clock.monotonic())
        return rig.gateway.read(user_id, channel_id)

    poller = rig.poller(good(12, latency=3 * epoch), read=read, epoch=epoch)
    rig.run(poller.run(stall + 200 * epoch), after(100.5 * epoch, rig.clock.sleep, stall))

    catch_up = 0.025 / epoch + 2
    assert poller.skipped_epochs == pytest.approx(stall / epoch, abs=catch_up)
    assert max(len(list(same)) for _, same in itertools.groupby(sent)) <= catch_up + 0.005 / epoch
    assert rig.gateway.answers.total() == len(sent) >= 180
    assert rig.status().channels[0].success_count == len(sent)
    assert poller.fallback_epochs <= 30
    assert "the event loop stalled" in caplog.text


@pytest.mark.parametrize("step", [-3_600, -0.7, 0.7, 3_600])
def test_a_step_of_the_wall_clock_changes_no_age_and_no_pace(rig, caplog, step):
    """A slow `read` stamps its sample before the step, and returns it after."""

    async def read(user_id, channel_id):
        taken = await rig.gateway.read(user_id, channel_id)
        await asyncio.sleep(0.1)
        return taken

    poller = rig.poller(good(10), read=read)
    rig.run(poller.run(3), after(1.01, rig.clock.step_wall_clock, step))
    assert rig.gateway.requests.total() == 150
    assert {id: user.delivery_count for id, user in rig.users().items()} == rig.gateway.answers
    assert max(user.peak_age for user in rig.users().values()) < 0.7 / EPOCH
    assert {user.sampling.delay_epochs for user in rig.users().values()} == {5}
    assert not caplog.messages


def test_a_device_whose_clock_is_a_little_ahead_stays_fresh_after_a_step_back(rig):
    async def read(user_id, channel_id):
        return rig.clock.time() + 0.2

    rig.run(rig.poller(good(1), read=read).run(1), after(0.51, rig.clock.step_wall_clock, -3_600))
    assert rig.users()["good-0"].peak_age == 1


def test_a_run_awaits_its_open_polls_and_no_whole_slot(rig):
    poller, began = rig.poller(good(1, latency=2), epoch=60, timeout=5), rig.clock.monotonic()
    rig.run(poller.run(1))
    assert 1.5 <= rig.clock.monotonic() - began <= 2.6
    assert rig.users()["good-0"].delivery_count == 1


def test_cancelling_ends_the_reads_and_delivers_the_reports_and_blames_no_device(rig):
    poller = rig.poller(good(3) + good(3, "slow", latency=5), timeout=10)

    async def run_and_cancel():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(poller.run(), 1.01)

    began = rig.clock.monotonic()
    rig.run(run_and_cancel())
    [channel] = rig.status().channels
    assert rig.clock.monotonic() - began < 1.1
    assert rig.gateway.open.total() == 0
    assert channel.attempt_count == channel.success_count == rig.gateway.answers.total() > 40


def test_a_second_run_goes_on_from_the_first_and_the_pause_counts_as_age(rig):
    poller = rig.poller(good(4))

    async def twice():
        await poller.run(1)
        await asyncio.sleep(2)
        await poller.run(1)

    rig.run(twice())
    assert rig.gateway.requests.total() == 100
    assert (poller.skipped_epochs, poller.fallback_epochs) == (0, 0)
    rig.assert_that_the_ages_agree(rig.users(), 4)


def test_it_runs_only_once_at_a_time(rig):
    poller = rig.poller(good(2))

    async def again():
        with pytest.raises(SchedulerError, match="already running"):
            await poller.run(1)

    rig.run(poller.run(0.2), again())
    assert rig.gateway.requests.total() == 10


def test_a_configuration_that_is_refused_raises_before_any_poll_and_can_be_mended(rig):
    poller = rig.poller(good(2) * 2)

    async def run_twice():
        with pytest.raises(InvalidArgumentError, match="good-0"):
            await poller.run(1)
        assert not rig.gateway.requests
        poller.update(gateway_of(good(2), EPOCH))
        await poller.run(0.2)

    rig.run(run_twice())
    assert rig.gateway.answers.total() == 10


@pytest.mark.parametrize(
    ("field", "value", "named"),
    [
        ("async_client", "127.0.0.1:1", "async_client"),
        ("access_point", "gateway", "access_point"),
        *(("access_point", gateway_of([], s), "epoch_seconds") for s in (0, 1e-4, math.inf)),
        ("read", None, "read"),
        *(("timeout", seconds, "timeout") for seconds in (0, None, "1", math.nan, math.inf)),
    ],
)
def test_a_wrong_argument_is_named(field, value, named):
    client = InstantClient("127.0.0.1:1", None)
    arguments = {"async_client": client, "access_point": gateway_of([], 1), "read": print}
    with pytest.raises(InvalidArgumentError, match=named):
        Poller(**arguments | {field: value})


def test_a_wrong_duration_or_update_is_named_and_changes_nothing(rig):
    poller = rig.poller(good(1))
    for seconds in -1, math.nan, "1":
        with pytest.raises(InvalidArgumentError, match="seconds"):
            asyncio.run(poller.run(seconds))
    for field, value in ("id", "other"), ("epoch_seconds", 1):
        with pytest.raises(InvalidArgumentError, match=f"access_point.{field}"):
            poller.update(replace(poller.access_point, users=[], **{field: value}))
    assert poller.access_point == gateway_of(good(1), EPOCH)
