"""A simulated access point: a world, a clock, a fallback, and real gRPC to the scheduler."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Coroutine, Sequence
from dataclasses import dataclass

import numpy as np

from aoisched.client import (
    AccessPoint,
    AlreadyExistsError,
    AsyncClient,
    Decision,
    NotFoundError,
    Report,
    UnavailableError,
)
from aoisched.sim.files import InputError
from aoisched.sim.uplink import Change, Uplink
from aoisched.sim.world import World

# Flat out, an epoch takes as long as its decision. Once the scheduler has been late, and
# until it is heard from again, it takes this long.
_OUTAGE_EPOCH_SECONDS = 0.002


@dataclass(frozen=True)
class Timing:
    period: float = 0.0
    """The seconds in an epoch; 0 runs flat out."""
    deadline: float = 2.0
    """How long the radio waits for a decision."""
    patience: float = 30.0
    """How long the last reports may wait for a scheduler that is away."""


class SimulatedAccessPoint:
    def __init__(self, id: str, world: World, timing: Timing) -> None:
        self.id = id
        self.world = world
        self.fallback_epochs = 0
        self.first_epoch = 1
        self._timing = timing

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
        self.world.adopt_ages({user.id: user.age for user in status.users})

    async def _take_over(self, client: AsyncClient, wanted: AccessPoint) -> None:
        """An earlier run may differ in who was there when it stopped, and in nothing else."""
        found = await client.get_access_point(self.id)
        same = (found.channels, found.policy) == (wanted.channels, wanted.policy)
        if not same or not set(found.users) <= set(self.world.users):
            raise InputError(
                f"the server has an access point {self.id!r} with another configuration; "
                "pass --reset to replace it, or --id to choose another name"
            )
        absent = [user.id for user in set(found.users) - set(wanted.users)]
        await client.update_access_point(self.id, users=wanted.users, remove_user_ids=absent)

    async def run(self, client: AsyncClient, epochs: int | None, stop: asyncio.Event) -> None:
        """Plays so many epochs, or until `stop`, and then sends the reports that remain."""
        uplink = Uplink(client, self.world.access_point(self.id))
        await _wait([uplink.run(), self._play(uplink, epochs, stop)], asyncio.FIRST_COMPLETED)

    async def _play(self, uplink: Uplink, epochs: int | None, stop: asyncio.Event) -> None:
        timing, due, replies_when_late = self._timing, time.monotonic(), -1
        for epoch in itertools.islice(itertools.count(self.first_epoch), epochs):
            if stop.is_set():
                break
            joined, left = self.world.begin_epoch()
            if joined or left:
                uplink.tell(Change(joined, left))
            wait = timing.deadline
            if not timing.period and uplink.replies == replies_when_late:
                wait = min(wait, _OUTAGE_EPOCH_SECONDS)
            decision = await uplink.ask(epoch, wait)
            if decision is None:
                self.fallback_epochs += 1
                replies_when_late = uplink.replies if wait == timing.deadline else replies_when_late
            outcomes = self.world.transmit(self._pairs(epoch, decision))
            uplink.tell(Report(epoch, outcomes))
            if timing.period:
                due = max(due + timing.period, time.monotonic())
                await _sleep_unless(stop, due - time.monotonic())
        await self._drain(uplink, stop)

    def _pairs(self, epoch: int, decision: Decision | None) -> list[tuple[str, str]]:
        world = self.world
        if decision is not None:
            # An answer repeated from an earlier run can name a user that is away in this one.
            pairs = [(user_id, channel_id) for user_id, channel_id, _ in decision.assignments]
            return [pair for pair in pairs if world.is_present(pair[0])]
        # The fallback: oldest first, with the channels in rotation so none keeps a bad one.
        present = np.flatnonzero(world.present)
        oldest = present[np.argsort(-world.ages[present], kind="stable")][: len(world.channels)]
        return [
            (world.users[user].id, world.channels[(epoch + rank) % len(world.channels)].id)
            for rank, user in enumerate(oldest.tolist())
        ]

    async def _drain(self, uplink: Uplink, stop: asyncio.Event) -> None:
        uplink.flush()
        backlog, since = uplink.backlog, time.monotonic()
        while uplink.backlog:
            await asyncio.sleep(0.002)
            if uplink.backlog < backlog:
                backlog, since = uplink.backlog, time.monotonic()
            patience = min(self._timing.patience, 2) if stop.is_set() else self._timing.patience
            if time.monotonic() - since > patience:
                raise UnavailableError(
                    f"{backlog:,} reports of {self.id!r} were not delivered: "
                    f"{uplink.trouble or 'the scheduler does not answer'}"
                )


async def run_all(
    access_points: Sequence[SimulatedAccessPoint],
    client: AsyncClient,
    epochs: int | None,
    stop: asyncio.Event,
) -> None:
    """Runs them side by side. The first error ends them all."""
    await _wait([ap.run(client, epochs, stop) for ap in access_points], asyncio.FIRST_EXCEPTION)


async def _wait(jobs: Sequence[Coroutine[None, None, None]], until: str) -> None:
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=until)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


async def _sleep_unless(stop: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(stop.wait(), max(seconds, 0))
