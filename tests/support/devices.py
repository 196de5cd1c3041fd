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
            luck = random.Random(f"{seed} {device.id}")
            phase = time.monotonic() - luck.random() * device.period
            self._selector.register(port, selectors.EVENT_READ, (device, luck, phase))
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        due, order = [], itertools.count()
        while not self._is_stopping:
            wait = min(due[0][0] - time.monotonic(), 0.05) if due else 0.05
            for key, _ in self._selector.select(max(wait, 0)):
                (device, luck, phase), now = key.data, time.monotonic()
                request, sender = key.fileobj.recvfrom(64)
                if luck.random() >= device.loss:
                    taken = now - (now - phase) % device.period if device.period else now
                    answer = _ANSWER.pack(*_REQUEST.unpack(request), round(taken, 6))
                    at = now + device.latency * luck.uniform(0.75, 1.25)
                    heappush(due, (at, next(order), key.fileobj, answer, sender))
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


class Gateway(asyncio.DatagramProtocol):
    """Its `read` is one for a poller. It keeps its own records, to hold the server's against."""

    def __init__(self, addresses):
        self._addresses, self._numbers, self._waiting = addresses, itertools.count(), {}
        self.requests, self.answers, self.open = Counter(), Counter(), Counter()
        self.most_open = 0
        """To one device."""
        self.first_request_at = None
        self.samples = defaultdict(list)
        """For each device, when each new sample arrived and when it was taken."""
        self.keeps_samples = True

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

    async def read(self, user_id, channel_id):
        number = next(self._numbers)
        self.first_request_at = self.first_request_at or time.monotonic()
        self.requests[user_id] += 1
        self.open[user_id] += 1
        self.most_open = max(self.most_open, self.open[user_id])
        self._waiting[number] = asyncio.get_running_loop().create_future()
        try:
            self._transport.sendto(_REQUEST.pack(number), self._addresses[user_id])
            taken = await self._waiting[number]
        finally:
            del self._waiting[number]
            self.open[user_id] -= 1
        self.answers[user_id] += 1
        samples = self.samples[user_id]
        if self.keeps_samples and not (samples and taken - samples[-1][1] < 1e-5):
            samples.append((time.monotonic(), taken))
        return time.time() - (time.monotonic() - taken)

    def mean_age(self, user_id, seconds):
        """In seconds, over so long from the first request. Like the server's, it starts fresh."""
        since = newest = self.first_request_at
        end, area = since + seconds, 0.0
        for arrived, taken in [*self.samples[user_id], (math.inf, 0.0)]:
            until = min(arrived, end)
            area += (until - since) * ((since + until) / 2 - newest)
            since, newest = until, max(newest, taken)
        return area / seconds
