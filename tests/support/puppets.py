"""The three drivers behind one face, so that one test can make any call of each."""

import asyncio
import subprocess
import threading
from contextlib import suppress
from functools import singledispatch
from typing import NamedTuple

from aoisched.client import (
    Absence,
    AccessPoint,
    AgeTarget,
    AsyncClient,
    AsyncDriver,
    Channel,
    Client,
    Driver,
    Measurement,
    Outcome,
    SchedulerError,
    User,
)
from tests.support.processes import clean_environment
from tests.support.radios import program


class Statistics(NamedTuple):
    fallback_epochs: int
    queued_reports: int
    dropped_reports: int
    lead: int
    error: str
    notice: str


class Puppet:
    def __enter__(self):
        return self

    def play(self, slots, *, waits=True):
        """Every grant is delivered. Returns the grants of each slot."""
        played = []
        for slot in slots:
            assert not waits or self.prepare(slot, 60)
            played.append(self.assignments(slot))
            self.report(slot, [Outcome(*grant, True) for grant in played[-1]])
        return played


class Threaded(Puppet):
    def __init__(self, address, access_point, **options):
        self._client = Client(address)
        self._driver = Driver(self._client, access_point, **options)

    def __getattr__(self, name):
        return getattr(self._driver, name)

    def assignments(self, slot):
        return [grant[:2] for grant in self._driver.assignments(slot)]

    def statistics(self):
        *numbers, error, notice = (getattr(self._driver, name) for name in Statistics._fields)
        return Statistics(*numbers, str(error or ""), notice)

    def __exit__(self, *exception):
        with suppress(SchedulerError):
            self._driver.close(0)
        self._client.close()


class Asynchronous(Threaded):
    """Its loop has a thread of its own, so the radio's calls come from another."""

    def __init__(self, address, access_point, **options):
        async def start():
            return AsyncDriver(self._client, access_point, **options)

        self._client, self._loop = AsyncClient(address), asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._driver, self._lock_step = self._wait(start()), options.get("lock_step")

    def _wait(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def assignments(self, slot):
        if self._lock_step:
            self.prepare(slot, 60)
        return super().assignments(slot)

    def prepare(self, slot, timeout):
        return self._wait(self._driver.prepare(slot, timeout))

    def close(self, timeout=60):
        self._wait(self._driver.close(timeout))

    def __exit__(self, *exception):
        with suppress(SchedulerError):
            self.close(0)
        self._wait(self._client.close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class Compiled(Puppet):
    """tests/client/radios/puppet.cc, in a process of its own."""

    def __init__(
        self, address, access_point, frame=1, lead=None, modulus=None, lock_step=False, absences=()
    ):
        self._launch("puppet")
        optional = [[] if each is None else [each] for each in (lead, modulus)]
        self.call("start", [address], access_point, frame, *optional, int(lock_step), absences)

    def _launch(self, name):
        direct = {k: v for k, v in clean_environment().items() if "proxy" not in k.lower()}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "errors": "surrogateescape"}
        self._process = subprocess.Popen([built(name)], text=True, env=direct, **pipes)

    def call(self, *words):
        print(*map(_written, words), file=self._process.stdin, flush=True)
        verdict, _, rest = self._process.stdout.readline().rstrip("\n").partition(" ")
        if verdict == "refused":
            raise SchedulerError(rest)
        assert verdict == "ok", f"the program ended with {self._process.poll()}"
        return rest

    def assignments(self, slot):
        ids = self.call("assignments", slot).split()
        return list(zip(ids[::2], ids[1::2], strict=True))

    def has_plan(self, slot):
        """C++ has no such call."""

    def report(self, slot, outcomes, measurements=()):
        self.call("report", slot, outcomes, measurements)

    def update(self, access_point):
        self.call("update", access_point)

    def set_unavailable(self, user_ids=(), channel_ids=()):
        self.call("set_unavailable", user_ids, channel_ids)

    def set_absences(self, absences):
        self.call("set_absences", absences)

    def prepare(self, slot, timeout):
        return self.call("prepare", slot, timeout) == "1"

    def close(self, timeout=60):
        self.call("close", timeout)

    def statistics(self):
        *numbers, error, notice = self.call("statistics").split("\t")
        return Statistics(*map(int, numbers), error, notice)

    def __exit__(self, *exception):
        self._process.kill()
        self._process.communicate()


PUPPETS = {"python": Threaded, "asyncio": Asynchronous, "c++": Compiled}


def built(name):
    return program("c++")[0].with_name(name)


@singledispatch
def _written(value):
    return f'"{value}"' if isinstance(value, str) else str(value)


def _all_written(*values):
    return " ".join(map(_written, values))


@_written.register
def _(items: list | tuple):
    return _all_written(len(items), *items)


@_written.register
def _(user: User):
    target = [user.target] if user.target else []
    return _all_written(user.id, user.holding_costs, user.max_grant_share, target)


@_written.register
def _(channel: Channel):
    return _all_written(channel.id, channel.transmission_cost, channel.blocks)


@_written.register
def _(value: Absence | AgeTarget | Measurement):
    return _all_written(*vars(value).values())


@_written.register
def _(each: AccessPoint):
    policy = each.policy.name, each.policy.estimator
    numbers = each.max_transmissions, each.epoch_seconds
    return _all_written(each.id, each.users, each.channels, *policy, *numbers)


@_written.register
def _(outcome: Outcome):
    result = (
        4 if outcome.unheard else 3 if outcome.empty else {True: 1, False: 2}.get(outcome[2], 0)
    )
    return _all_written(*outcome[:2], result, outcome.sample_age_epochs)
