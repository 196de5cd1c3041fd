"""The poller against a plain loop, and at 500 polls a second. All polls go over real UDP.

python -m tests.benchmarks.polling [freshness | throughput]
"""

import asyncio
import multiprocessing
import random
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from statistics import fmean

import psutil

from aoisched.client import AsyncClient, Condition, Poller
from tests.benchmarks.rig import service, show
from tests.support.devices import Device, Field, UdpGateway, gateway_of, mixed, poll_in_turn

EPOCH, TIMEOUT, SECONDS = 0.02, 0.25, 60
SEEDS = 10, 11, 12


def without(*kinds):
    return [device for device in mixed(SEEDS[0]) if not device.id.startswith(kinds)]


async def compare(address, name, devices, seed=SEEDS[0], timeout=TIMEOUT):
    """Both loops run at once, each with its own copy of the devices, so a stall hits both. The
    plain loop sends in every slot, which is the most that the poller can."""
    living = [device.id for device in devices if device.loss < 1]
    called_dead, slots = set(), round(SECONDS / EPOCH)
    with Field(devices, seed) as field, Field(devices, seed) as copy:
        async with (
            AsyncClient(address) as client,
            UdpGateway(field.addresses) as ours,
            UdpGateway(copy.addresses) as plain,
            asyncio.TaskGroup() as loops,
        ):
            access_point = replace(gateway_of(devices, EPOCH), id=name)
            poller = Poller(client, access_point, ours.read, timeout)
            running = loops.create_task(poller.run(SECONDS))
            loops.create_task(poll_in_turn(plain, devices, SECONDS, slots, timeout))
            while not running.done():
                await asyncio.wait([running], timeout=0.25)
                if ours.requests:
                    status = await client.get_status(access_point.id)
                    dead = {u.id for u in status.users if u.condition == Condition.NOT_ANSWERING}
                    called_dead |= dead
            await client.delete_access_point(access_point.id)
    ages, plain_ages = ({id: each.mean_age(id, SECONDS) for id in living} for each in (ours, plain))
    booked = {user.id: user.mean_age * EPOCH for user in status.users if user.id in living}
    return {
        "ratio": sum(ages.values()) / sum(plain_ages.values()),
        "ages": ages,
        "plain_ages": plain_ages,
        "requests": ours.requests.total() / plain.requests.total(),
        "books": sum(booked.values()) / sum(ages.values()),
        "worst_books": max(abs(booked[id] / ages[id] - 1) for id in living),
        "wrongly_dead": len(called_dead & set(living)),
        "found_dead": f"{len(dead - set(living))} of {len(devices) - len(living)}",
        "unplanned": poller.fallback_epochs / slots,
    }


def freshness():
    """All cases run side by side, each as an access point of its own."""
    judged = {f"all five kinds, seed {seed}": (mixed(seed), seed) for seed in SEEDS}
    others = {
        "all five kinds, with a timeout of 1 s": (mixed(SEEDS[0]), SEEDS[0], 1.0),
        "good, lossy, slow and periodic": (without("dead"),),
        "good, lossy, slow and dead": (without("periodic"),),
        "good, lossy and slow": (without("periodic", "dead"),),
        "20 good devices": ([Device(f"good-{n}", 0.02, 0.005) for n in range(20)],),
    }

    async def compare_all(address):
        cases = (judged | others).items()
        return await asyncio.gather(*(compare(address, name, *case) for name, case in cases))

    with service() as server:
        results = asyncio.run(compare_all(server.address))
    for name, found in zip(judged | others, results, strict=True):
        _show_case(name, found, is_judged=name in judged)


def _show_case(name, found, *, is_judged):
    def judge(what, value, at_most, **options):
        show(f"  {what}", value, at_most=at_most if is_judged else None, **options)

    print(f"  {name}: {found['unplanned']:.1%} of the slots had no plan")
    ages, plain_ages = found["ages"], found["plain_ages"]
    detail = f"{fmean(ages.values()):.3f} s against {fmean(plain_ages.values()):.3f} s"
    judge("mean age, against round robin", found["ratio"], 0.85, detail=detail)
    for kind in ("good", "lossy", "slow", "periodic") * is_judged:
        ids = [id for id in ages if id.startswith(kind)]
        show(f"    {kind}", sum(map(ages.get, ids)) / sum(map(plain_ages.get, ids)))
    show("  requests, against round robin", found["requests"])
    detail = f"it found {found['found_dead']} dead ones"
    judge("living devices ever called dead", found["wrongly_dead"], 0, unit="", detail=detail)
    judge("error of the server's mean age", 100 * abs(found["books"] - 1), 10, unit="%")
    judge("  for the worst device", 100 * found["worst_books"], 10, unit="%")


def _serve_devices(devices, pipe):
    with Field(devices) as field:
        pipe.send(field.addresses)
        pipe.recv()


@contextmanager
def field_in_another_process(devices):
    spawn = multiprocessing.get_context("spawn")
    here, there = spawn.Pipe()
    process = spawn.Process(target=_serve_devices, args=(devices, there))
    process.start()
    try:
        yield here.recv()
    finally:
        here.send(None)
        process.join()


async def keep_up(address, addresses, access_point, seconds):
    me = psutil.Process()
    async with AsyncClient(address) as client, UdpGateway(addresses) as gateway:
        gateway.keeps_samples = False
        poller = Poller(client, access_point, gateway.read, timeout=TIMEOUT)
        running = asyncio.create_task(poller.run(seconds))
        await asyncio.sleep(seconds / 4)
        memory, spent = me.memory_info().rss, time.process_time()
        await running
        load = (time.process_time() - spent) / (0.75 * seconds)
        growth = (me.memory_info().rss - memory) / 1e6
        await client.delete_access_point(access_point.id)
    slots = seconds / access_point.epoch_seconds
    polls = len(access_point.channels)
    print(f"  slots of {1e3 * access_point.epoch_seconds:g} ms, {polls} polls in each")
    unplanned = poller.fallback_epochs / slots
    detail = f"{poller.skipped_epochs} slots skipped, {unplanned:.1%} without a plan"
    show("polls a second", gateway.requests.total() / seconds, at_least=495, unit="", detail=detail)
    show("processor time of the gateway", 100 * load, unit="%")
    show("growth of its memory after the first quarter", growth, at_most=2, unit="MB")


def throughput(seconds=30):
    """500 devices of the same five kinds. The slots allow 500 polls a second and no more."""
    luck = random.Random(SEEDS[0])
    devices = [
        Device(f"{each.id}-{n}", each.loss, each.latency, each.period * 2.5)
        for n in range(25)
        for each in mixed(luck.random())
    ]
    with service() as server, field_in_another_process(devices) as addresses:
        for epoch, channels in (0.01, 5), (0.002, 1):
            access_point = gateway_of(devices, epoch, channels, ages=2_000)
            asyncio.run(keep_up(server.address, addresses, access_point, seconds))


if __name__ == "__main__":
    for benchmark in freshness, throughput:
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(benchmark.__name__)
            benchmark()
