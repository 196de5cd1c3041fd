"""All access points. A change of state and its commit are one unit here.

A change is made in memory and then appended to the journal. If the append fails, the copy in
memory is thrown away, so what was not stored is never seen. With a shared store that copy is only
a cache: an answer is given after an append has won, or after the store has said that it is current.
"""

# Or the annotations of each inner function would be evaluated anew for every call.
from __future__ import annotations

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from aoisched.core import catalog, work
from aoisched.core.access_point import AccessPoint, Reply
from aoisched.core.errors import RefusedError, quoted
from aoisched.core.messages import Progress, Question, Report
from aoisched.core.network.config import Change, Config
from aoisched.core.status import Status, status_of
from aoisched.service.errors import BusyError, CapacityError, ExistsError, NotFoundError
from aoisched.service.fleet.cache import Cache, Slot
from aoisched.service.fleet.commits import Commits
from aoisched.service.threads import QUICK_SECONDS, NotBegunError, Threads
from aoisched.service.turns import finished, in_slices
from aoisched.storage.base import ConflictError, Position, Store
from aoisched.storage.codec import Fact
from aoisched.storage.journal import Journaled

_log = logging.getLogger(__name__)

T = TypeVar("T")
_Done = tuple[T, Fact | None, float]
"""A result, what must be stored before it is given, and the estimated seconds to replay that."""

_MOST_RACES = 20
# After so many writes in a row, the access point is taken to be routed here, and a change is tried
# without asking the store first. If that is wrong it costs a reload, but never a wrong answer.
_TRUSTED_AFTER = 8
_PEEK_SECONDS = 1.0


class Registry:
    def __init__(
        self, store: Store, threads: Threads, max_access_points: int, max_memory_bytes: int
    ) -> None:
        self.store = store
        self.cache = Cache(max_memory_bytes, evicts=store.shared)
        self._threads = threads
        self._commits = Commits(store, threads)
        self._max_access_points = max_access_points
        self._counting = asyncio.Lock()
        self._creations: set[asyncio.Task[Journaled]] = set()
        """Those that are being written to the store."""

    async def load_all(self) -> None:
        """Reads a store of this process's own, so that damage shows at the start."""
        if not self.store.shared:
            for id in self.store.positions():
                async with self.cache.turn(id) as slot:
                    await self._current(slot, on_the_loop=True)

    async def read(self, id: str, look: Callable[[AccessPoint], T]) -> T:
        async def act(slot: Slot, access_point: AccessPoint) -> _Done[T]:
            looking = partial(look, access_point)
            return await self._threads.run_in_lane(looking, slot.state_seconds), None, 0.0

        return await self._run(id, act, writes=False)

    def handle(
        self, id: str, reports: Sequence[Report], question: Question | None
    ) -> Awaitable[Reply]:
        planned = (question and question.plan_length) or 0

        async def act(slot: Slot, access_point: AccessPoint) -> _Done[Reply]:
            seconds = work.checked_seconds(access_point, reports, question)
            if (size := access_point.footprint(reports, question)) != slot.claimed_bytes:
                # Only plans and old samples can add much memory, so only they are refused for it.
                grows = planned or any(report.samples for report in reports)
                self.cache.claim(slot, size, force=not grows)
            try:
                handling = partial(access_point.handle, reports, question)
                reply = await self._threads.run(handling, seconds, may_drop=True)
            except RefusedError:
                self.cache.claim(slot, access_point.footprint(), force=True)
                raise
            return reply, reply.progress, seconds

        return self._run(id, act)

    async def update(self, id: str, change: Change) -> Status:
        run = self._threads.run_in_lane

        async def act(slot: Slot, access_point: AccessPoint) -> _Done[Status]:
            def prepare() -> tuple[Config, int]:
                config = change.applied_to(access_point.config)
                return config, access_point.footprint(of=access_point.roster_for(config))

            def apply(config: Config) -> Status:
                access_point.reconfigure(config, change.request_id)
                return status_of(access_point)

            if access_point.has_applied(change):
                return await run(partial(status_of, access_point), slot.state_seconds), None, 0.0
            users = len(access_point.config.user_ids) + len(change.users)
            config, size = await run(prepare, slot.state_seconds + work.users_seconds(users))
            self.cache.claim(slot, size)
            return await run(partial(apply, config), slot.state_seconds), change, 0.0

        status = await self._run(id, act)
        _log.debug("updated %s", _described(status.config))
        return status

    async def create(self, config: Config) -> None:
        footprint = catalog.footprint(config)
        run = partial(self._threads.run_in_lane, seconds=work.state_seconds(footprint))
        async with self.cache.turn(config.id) as slot:
            for _ in range(_MOST_RACES):
                if existing := await self._current(slot):
                    await run(partial(_check_same, existing.access_point.config, config))
                    return None
                try:
                    self.cache.claim(slot, footprint)
                    access_point = await run(partial(AccessPoint, config))
                    slot.journaled = await self._store_new(access_point)
                    slot.own_writes = 1
                    return _log.info("created %s", _described(config))
                except ConflictError:
                    continue
                finally:
                    if slot.journaled is None:
                        self.cache.claim(slot, 0)
        raise _contended(config.id)

    async def _store_new(self, access_point: AccessPoint) -> Journaled:
        """A creation waits for others only if, together, they might pass the limit."""
        async with self._counting:
            while True:
                under_way = set(self._creations)
                count = await self._threads.wait(self.store.count)
                if count + len(under_way) < self._max_access_points:
                    break
                if not under_way:
                    raise CapacityError(
                        f"the limit of {self._max_access_points:,} access points is reached "
                        "(--max-access-points)"
                    )
                await asyncio.wait(under_way)
            storing = partial(Journaled.create, self.store, access_point)
            self._creations.add(creation := asyncio.create_task(self._threads.wait(storing)))
            creation.add_done_callback(self._creations.discard)
        return await finished(creation)

    async def delete(self, id: str) -> None:
        async with self.cache.turn(id) as slot:
            slot.journaled = None
            existed = await self._threads.wait(partial(self.store.delete, id))
            self.cache.claim(slot, 0)
        if not existed:
            raise NotFoundError(id)
        _log.info("deleted access point %s", quoted(id))

    async def survey(
        self, page: Mapping[str, Position] | None = None
    ) -> AsyncIterator[tuple[str, Status | None]]:
        """Each stored id, or each of a `page`, with a status if this process wrote its last entry.

        So only one replica reports on each access point. This does not keep any from eviction.
        """
        stored: dict[str, Position | None]
        if self.store.shared:
            stored = {**(await self._threads.wait(self.store.positions) if page is None else page)}
        else:
            stored = dict.fromkeys(self.cache.claimants() if page is None else page)
        later = {}
        async for id, position in in_slices(stored.items()):
            if (slot := self.cache.peek(id)) is None:
                yield id, None
            elif slot.callers or slot.state_seconds > QUICK_SECONDS:
                later[id] = asyncio.create_task(self._peek_in_time(id, position))
            else:
                yield id, await self._peek(id, position)
        for id, task in later.items():
            yield id, await task

    async def _peek_in_time(self, id: str, stored: Position | None) -> Status | None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_PEEK_SECONDS):
                return await self._peek(id, stored)
        return None

    async def _peek(self, id: str, stored: Position | None) -> Status | None:
        async with self.cache.turn(id, is_use=False) as slot:
            journaled = slot.journaled if stored else await self._current(slot)
            if not journaled or (stored and not slot.wrote_the_latest(stored)):
                return None
            look = partial(status_of, journaled.access_point)
            return await self._threads.run(look, slot.state_seconds)

    async def _run(
        self,
        id: str,
        act: Callable[[Slot, AccessPoint], Awaitable[_Done[T]]],
        writes: bool = True,
    ) -> T:
        async with self.cache.turn(id) as slot:
            shared = self.store.shared
            is_optimistic = writes and shared and slot.own_writes >= _TRUSTED_AFTER
            for _ in range(_MOST_RACES):
                cached = slot.journaled if is_optimistic or not shared else None
                journaled = cached or await self._current(slot)
                if journaled is None:
                    raise NotFoundError(id)
                try:
                    result, fact, seconds = await act(slot, journaled.access_point)
                    if fact is not None:
                        await self._record(slot, journaled, fact, seconds)
                    if fact is not None or not is_optimistic:
                        return result
                except RefusedError as error:
                    if not is_optimistic or isinstance(error, NotBegunError):
                        raise
                except ConflictError:
                    slot.journaled = None
                except BaseException:
                    slot.journaled = None
                    raise
                is_optimistic = False
        raise _contended(id)

    async def _record(self, slot: Slot, journaled: Journaled, fact: Fact, seconds: float) -> None:
        run = self._threads.run
        encoding = slot.state_seconds if isinstance(fact, Change) else _encoding_seconds(fact)
        await self._commits.append(entry := await run(partial(journaled.entry_for, fact), encoding))
        slot.own_writes += 1
        if journaled.advance(entry, fact, seconds):
            snapshot = await run(journaled.snapshot, slot.state_seconds)
            await self._commits.compact(journaled, snapshot)

    async def _current(self, slot: Slot, *, on_the_loop: bool = False) -> Journaled | None:
        """The slot's access point as it is stored now."""
        cached = slot.journaled
        if cached and not self.store.shared:
            return cached
        position = cached and cached.position
        slot.journaled = None  # A replay that fails halfway must leave nothing behind.
        load = partial(Journaled.load, self.store, slot.id, cached)
        slot.journaled = loaded = load() if on_the_loop else await self._threads.wait(load)
        if loaded is None or loaded.position != position:
            slot.own_writes = 0
            # What was stored must open, even under a limit that has been lowered since.
            self.cache.claim(slot, loaded.access_point.footprint() if loaded else 0, force=True)
        return loaded


def _encoding_seconds(progress: Progress) -> float:
    outcomes = sum(len(report.outcomes) + len(report.measurements) for report in progress.reports)
    return work.items_seconds(outcomes + sum(len(each.assignments) for each in progress.decisions))


def _check_same(existing: Config, wanted: Config) -> None:
    same_policy = catalog.resolved(existing.policy) == catalog.resolved(wanted.policy)
    if not (same_policy and existing.same_network(wanted)):
        raise ExistsError(
            f"access point {quoted(wanted.id)} exists with another configuration; "
            "update or delete it"
        )


def _contended(id: str) -> BusyError:
    return BusyError(f"other replicas keep writing to access point {quoted(id)}")


def _described(config: Config) -> str:
    policy = catalog.resolved(config.policy)
    return (
        f"access point {quoted(config.id)}: {len(config.user_ids)} users, "
        f"{len(config.channels)} channels, {policy.name} with {policy.estimator}"
    )
