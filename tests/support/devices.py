"""Devices that answer over real UDP on loopback, and a gateway that measures their ages."""

import asyncio
import itertools
import math
import random
import selectors
import socket
import struct
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass
from heapq import heappop, heappush

from aoisched.client import AccessPoint, Channel, User

_REQUEST, _ANSWER = struct.Struct("!Q"), struct.Struct("!Qd")


@dataclass
class Device:
    id: str
    loss: float = 0.0
    latency: float = 0.0
    """The mean seconds until it answers. Each answer takes 0.75 to 1.25 of that."""
    period: float = 0.0
    """The seconds between its samples, or 0 if it takes one for each request."""


class _Running:
    def __init__(self, device, seed, now):
        self._device, self._luck = device, random.Random(f"{seed} {device.id}")
        self._phase = now - self._luck.random() * device.period

    def answer(self, now):
        """When its sample was taken, or None if the request is lost, and the answer's delay."""
        device, luck = self._device, self._luck
        if luck.random() < device.loss:
            return None, math.inf
        taken = now - (now - self._phase) % device.period if device.period else now
        return round(taken, 6), device.latency * luck.uniform(0.75, 1.25)


def mixed(seed):
    """Four devices of each kind."""
    luck = random.Random(seed)
    kinds = {
        "good": lambda: {"loss": 0.02, "latency": 0.005},
        "lossy": lambda: {"loss": luck.uniform(0.2, 0.5), "latency": 0.005},
        "slow": lambda: {"loss": 0.02, "latency": luck.uniform(0.06, 0.16)},
        "periodic": lambda: {"loss": 0.02, "latency": 0.005, "period": luck.uniform(0.5, 1.5)},
        "dead": lambda: {"loss": 1},
    }
    return [Device(f"{kind}-{n}", **draw()) for n in range(4) for kind, draw in kinds.items()]


def gateway_of(devices, epoch_seconds, channels=1, ages=1_000, **options):
    """An access point whose holding cost is the age."""
    users = [User(device.id, range(1, ages + 1)) for device in devices]
    lanes = [Channel(str(m)) for m in range(channels)]
    return AccessPoint("gateway", users, lanes, epoch_seconds=epoch_seconds, **options)


class Field:
    """A socket for each device, all on one thread, which a stalled event loop does not hold up."""

    def __init__(self, devices, seed=0):
        self._selector, self._is_stopping = selectors.DefaultSelector(), False
        self.addresses = {}
        for device in devices:
            port = socket.socket(type=socket.SOCK_DGRAM)
            port.bind(("127.0.0.1", 0))
            self.addresses[device.id] = port.getsockname()
            running = _Running(device, seed, time.monotonic())
            self._selector.register(port, selectors.EVENT_READ, running)
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        due, order = [], itertools.count()
        while not self._is_stopping:
            wait = min(due[0][0] - time.monotonic(), 0.05) if due else 0.05
            for key, _ in self._selector.select(max(wait, 0)):
                request, sender = key.fileobj.recvfrom(64)
                taken, delay = key.data.answer(now := time.monotonic())
                if taken is not None:
                    answer = _ANSWER.pack(*_REQUEST.unpack(request), taken)
                    heappush(due, (now + delay, next(order), key.fileobj, answer, sender))
            while due and due[0][0] <= time.monotonic():
                *_, port, answer, sender = heappop(due)
                port.sendto(answer, sender)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._is_stopping = True
        self._thread.join()
        for key in list(self._selector.get_map().values()):
            key.fileobj.close()
        self._selector.close()


class Gateway:
    """Its `read` is one for a poller. It keeps its own records, to hold the server's against."""

    def __init__(self, clock=time):
        self._clock = clock
        self.requests, self.answers, self.open = Counter(), Counter(), Counter()
        self.most_open = 0
        """To one device."""
        self.first_request_at = None
        self.samples = defaultdict(list)
        """For each device, when each new sample arrived and when it was taken."""
        self.keeps_samples = True

    async def read(self, user_id, channel_id):
        clock = self._clock
        self.first_request_at = self.first_request_at or clock.monotonic()
        self.requests[user_id] += 1
        self.open[user_id] += 1
        self.most_open = max(self.most_open, self.open[user_id])
        try:
            taken = await self.ask(user_id)
        finally:
            self.open[user_id] -= 1
        self.answers[user_id] += 1
        samples = self.samples[user_id]
        if self.keeps_samples and not (samples and taken - samples[-1][1] < 1e-5):
            samples.append((clock.monotonic(), taken))
        return clock.time() - (clock.monotonic() - taken)

    def mean_age(self, user_id, seconds):
        """In seconds, over so long from the first request. Like the server's, it starts fresh."""
        since = newest = self.first_request_at
        end, area = since + seconds, 0.0
        for arrived, taken in [*self.samples[user_id], (math.inf, 0.0)]:
            until = min(arrived, end)
            area += (until - since) * ((since + until) / 2 - newest)
            since, newest = until, max(newest, taken)
        return area / seconds


class UdpGateway(Gateway, asyncio.DatagramProtocol):
    def __init__(self, addresses):
        super().__init__()
        self._addresses, self._numbers, self._waiting = addresses, itertools.count(), {}

    async def __aenter__(self):
        loop = asyncio.get_running_loop()
        self._transport, _ = await loop.create_datagram_endpoint(lambda: self, ("127.0.0.1", 0))
        return self

    async def __aexit__(self, *exception):
        self._transport.close()

    def datagram_received(self, data, sender):
        number, taken = _ANSWER.unpack(data)
        if (future := self._waiting.get(number)) and not future.done():
            future.set_result(taken)

    async def ask(self, user_id):
        number = next(self._numbers)
        self._waiting[number] = asyncio.get_running_loop().create_future()
        try:
            self._transport.sendto(_REQUEST.pack(number), self._addresses[user_id])
            return await self._waiting[number]
        finally:
            del self._waiting[number]


class SimulatedGateway(Gateway):
    """The same devices with no sockets, for a simulated clock."""

    def __init__(self, devices, clock, seed=0):
        super().__init__(clock)
        self._devices = {each.id: _Running(each, seed, clock.monotonic()) for each in devices}

    async def ask(self, user_id):
        taken, delay = self._devices[user_id].answer(self._clock.monotonic())
        await (asyncio.Future() if taken is None else asyncio.sleep(delay))
        return taken


async def poll_in_turn(gateway, devices, seconds, requests, timeout):
    """The best plain loop: it waits for no answer, and passes over a device whose poll is open."""

    async def poll(user_id):
        with suppress(TimeoutError):
            await asyncio.wait_for(gateway.read(user_id, "0"), timeout)

    now = asyncio.get_running_loop().time
    turns, started = itertools.cycle(device.id for device in devices), now()
    async with asyncio.TaskGroup() as polls:
        for number in range(1, requests + 1):
            idle = (id for id in itertools.islice(turns, len(devices)) if not gateway.open[id])
            if user_id := next(idle, None):
                polls.create_task(poll(user_id))
            await asyncio.sleep(started + number * seconds / requests - now())
