"""A simulated access point: a world, a clock, and a driver that talks real gRPC."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from aoisched.client import (
    AccessPoint,
    AlreadyExistsError,
    AsyncClient,
    AsyncDriver,
    NotFoundError,
)
from aoisched.sim.files import InputError
from aoisched.sim.world import World

# With a period of 0, an epoch lasts as long as its decision takes. Once the scheduler has missed
# a deadline, and until it has caught up, an epoch lasts this long.
_OUTAGE_EPOCH_SECONDS = 0.002


@dataclass(frozen=True)
class Timing:
    period: float = 0.0
    """The length of an epoch in seconds. With 0, each epoch starts as soon as it is decided."""
    deadline: float = 2.0
    """How long the radio waits for a decision."""
    patience: float = 30.0
    """How long the last reports may wait for a scheduler that is unreachable."""


class SimulatedAccessPoint:
    def __init__(self, id: str, world: World, timing: Timing) -> None:
        self.id = id
        self.world = world
        self.first_epoch = 1
        self._timing = timing
        self._driver: AsyncDriver | None = None

    @property
    def fallback_epochs(self) -> int:
        return self._driver.fallback_epochs if self._driver else 0

    @property
    def lead(self) -> int:
        """How many epochs ahead it plans: the scenario's lead, or more if plans have come late."""
        return self._driver.lead if self._driver else self.world.scenario.lead

    @property
    def notice(self) -> str:
        """What the driver has put right or worked around, if anything."""
        return self._driver.notice if self._driver else ""

    async def register(self, client: AsyncClient, *, reset: bool = False) -> None:
        """Creates the access point, or goes on where an earlier run of it stopped."""
        wanted = self.world.access_point(self.id)
        if reset:
            with contextlib.suppress(NotFoundError):
                await client.delete_access_point(self.id)
        try:
            await client.create_access_point(wanted)
        except AlreadyExistsError:
            await self._take_over(client, wanted)
        status = await client.get_status(self.id)
        self.first_epoch = status.epoch
        self.world.first_slot = status.epoch - 1
        self.world.adopt_ages({user.id: user.age for user in status.users})

    async def _take_over(self, client: AsyncClient, wanted: AccessPoint) -> None:
        """Reuses an earlier run's access point, which may differ only in the users present."""
        found = await client.get_access_point(self.id)
        same = replace(found, users=()) == replace(wanted, users=())
        if not same or not set(found.users) <= set(self.world.users):
            raise InputError(
                f"the server has an access point {self.id!r} with another configuration; "
                "pass --reset to replace it, or --id to choose another name"
            )
        absent = [user.id for user in set(found.users) - set(wanted.users)]
        await client.update_access_point(self.id, users=wanted.users, remove_user_ids=absent)

    async def run(self, client: AsyncClient, epochs: int | None, stop: asyncio.Event) -> None:
        """Plays so many epochs, or until `stop`, and then sends the reports that remain."""
        world, timing = self.world, self._timing
        self._driver = driver = AsyncDriver(
            client,
            world.access_point(self.id),
            frame=world.scenario.frame,
            lead=world.scenario.lead,
            lock_step=not timing.period,
            absences=world.scenario.absences,
        )
        async with driver:
            await self._play(driver, epochs, stop)
            self._close_books(driver)
            await driver.close(min(timing.patience, 2) if stop.is_set() else timing.patience)

    async def _play(self, driver: AsyncDriver, epochs: int | None, stop: asyncio.Event) -> None:
        world, timing = self.world, self._timing
        due, wait = time.monotonic(), timing.deadline
        for slot in itertools.islice(itertools.count(world.first_slot), epochs):
            if stop.is_set():
                break
            if any(world.begin_epoch()):
                self._close_books(driver)
                driver.update(world.access_point(self.id))
            if not timing.period:
                in_time = await driver.prepare(slot, wait)
                wait = timing.deadline if in_time else min(wait, _OUTAGE_EPOCH_SECONDS)
            elif not driver.has_plan(slot):
                await driver.prepare(slot, wait)
            outcomes = world.transmit([grant[:2] for grant in driver.assignments(slot)])
            if world.is_reported:
                driver.report(slot, outcomes, world.measurements())
            if timing.period:
                due = max(due + timing.period, time.monotonic())
                await _sleep_unless(stop, due - time.monotonic())

    def _close_books(self, driver: AsyncDriver) -> None:
        """Reports an unreported last slot, before the set of users changes.

        Otherwise the server would charge it with the next report, for the users present by then.
        """
        if not self.world.is_reported:
            driver.report(self.world.first_slot + self.world.books.epochs - 1, [])


async def run_all(
    access_points: Sequence[SimulatedAccessPoint],
    client: AsyncClient,
    epochs: int | None,
    stop: asyncio.Event,
) -> None:
    """Runs the access points concurrently. The first error stops them all."""
    tasks = [asyncio.create_task(each.run(client, epochs, stop)) for each in access_points]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _sleep_unless(stop: asyncio.Event, seconds: float) -> None:
    await asyncio.sleep(0)  # The driver needs its turn, however late the epoch is.
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(stop.wait(), max(seconds, 0))
