"""An event loop whose clock jumps from timer to timer, and stands still during a call to a server.

So a poller's minutes take seconds against a real server, and come out the same on a busy machine.
"""

import asyncio
import selectors

from aoisched.client import AsyncClient
from aoisched.client._poller import log, poller, polls, wall_clock


class SimulatedClock(selectors.DefaultSelector):
    """It stands in for the module `time` in the poller."""

    def __init__(self):
        super().__init__()
        self._now, self._wall_offset = 1_000.0, 1_700_000_000.0

    def monotonic(self):
        return self._now

    def time(self):
        return self._now + self._wall_offset

    def sleep(self, seconds):
        """Like `time.sleep`, it stalls the event loop."""
        self._now += seconds

    def step_wall_clock(self, seconds):
        self._wall_offset += seconds

    def select(self, timeout=None):
        if events := super().select(0):
            return events
        if timeout is None:
            raise AssertionError("every task waits, and no timer is set")
        self._now += timeout
        return []

    def install(self, set_attribute):
        for module in log, poller, polls, wall_clock:
            set_attribute(module, "time", self)

    def run(self, coroutine):
        def new_loop():
            loop = asyncio.SelectorEventLoop(self)
            loop.time = self.monotonic
            return loop

        with asyncio.Runner(loop_factory=new_loop) as runner:
            return runner.run(coroutine)


class InstantClient(AsyncClient):
    """Its calls block the event loop, and so take no simulated time."""

    def __init__(self, address, blocking_client):
        super().__init__(address)
        self._blocking_client = blocking_client

    async def _run(self, call, timeout, **options):
        await asyncio.sleep(0)
        return self._blocking_client._run(call, None)
