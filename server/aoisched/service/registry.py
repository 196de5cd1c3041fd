"""All access points. A change of state and its commit are one unit here.

A change is made in memory and then appended to the journal. If the append fails, the copy in
memory is thrown away, so what was not stored is never seen. With a shared store that copy is only
a cache: an answer is given after an append has won, or after the store has said that it is current.
"""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

from aoisched.core import catalog
from aoisched.core.access_point import AccessPoint, Reply
from aoisched.core.errors import RefusedError, quoted
from aoisched.core.messages import Question, Report
from aoisched.core.network.config import Change, Config
from aoisched.core.status import Status, status_of
from aoisched.service.cache import Cache, Slot
from aoisched.service.errors import BusyError, CapacityError, ExistsError, NotFoundError
from aoisched.storage.base import ConflictError, Position, Store
from aoisched.storage.codec import Fact
from aoisched.storage.journal import Journaled

_log = logging.getLogger(__name__)

T = TypeVar("T")

_MOST_RACES = 20
# After so many writes in a row, the access point is taken to be routed here, and a change is tried
# without asking the store first. Losing that bet costs a reload, but never a wrong answer.
_TRUSTED_AFTER = 8
_PEEK_SECONDS = 0.25
_QUICK_LINKS = 80_000
_EPOCH_LINKS = 1_000
"""What an epoch takes whatever its size, counted in links."""
_QUICK_BYTES = 8 << 20


class Registry:
    def __init__(self, store: Store, max_access_points: int, max_memory_bytes: int) -> None:
        self.store = store
        self.cache = Cache(max_memory_bytes, evicts=store.shared)
        self._max_access_points = max_access_points
        self._admission = threading.Condition()
        self._being_created = 0

    def load_all(self) -> None:
        """Reads a store of this process's own, so that damage shows at the start."""
        if not self.store.shared:
            for id in self.store.positions():
                self.read(id, lambda access_point: None)

    def is_quick(self, id: str, epochs: int) -> bool:
        """Whether so many epochs would wait for nothing, and take a millisecond or two at most."""
        slot = None if self.store.waits else self.cache.peek(id)
        if slot is None or (journaled := slot.journaled) is None:
            return False
        channels, users = journaled.access_point.config.shape
        epochs += journaled.access_point.timeline.answer_count() // 8
        return (
            epochs * (channels * users + _EPOCH_LINKS) <= _QUICK_LINKS
            and slot.claimed_bytes <= _QUICK_BYTES
        )

    def read(self, id: str, look: Callable[[AccessPoint], T]) -> T:
        return self._run(id, lambda slot, access_point: (look(access_point), None), writes=False)

    def handle(self, id: str, reports: Sequence[Report], question: Question | None) -> Reply:
        def act(slot: Slot, access_point: AccessPoint) -> tuple[Reply, Fact | None]:
            if (size := access_point.footprint(reports, question)) == slot.claimed_bytes:
                reply = access_point.handle(reports, question)
                return reply, reply.progress
            # The paper's calls add a bounded amount, and are never refused for it.
            grows = (question and question.plan_length) or any(r.samples for r in reports)
            self.cache.claim(slot, size, force=not grows)
            try:
                reply = access_point.handle(reports, question)
            except RefusedError:
                self.cache.claim(slot, access_point.footprint(), force=True)
                raise
            return reply, reply.progress

        return self._run(id, act)

    def update(self, id: str, change: Change) -> Status:
        def act(slot: Slot, access_point: AccessPoint) -> tuple[Status, Fact | None]:
            if access_point.has_applied(change):
                return status_of(access_point), None
            config = change.applied_to(access_point.config)
            self.cache.claim(slot, access_point.footprint(of=access_point.roster_for(config)))
            access_point.reconfigure(config, change.request_id)
            return status_of(access_point), change

        status = self._run(id, act)
        _log.debug("updated %s", _described(status.config))
        return status

    def create(self, config: Config) -> None:
        footprint = catalog.footprint(config)
        with self.cache.holding(config.id) as slot:
            for _ in range(_MOST_RACES):
                if existing := self._current(slot):
                    return _check_same(existing.access_point.config, config)
                with self._admitting(), suppress(ConflictError):
                    try:
                        self.cache.claim(slot, footprint)
                        slot.journaled = Journaled.create(self.store, AccessPoint(config))
                    except BaseException:
                        self.cache.claim(slot, 0)
                        raise
                    slot.own_writes = 1
                    return _log.info("created %s", _described(config))
        raise _contended(config.id)

    def delete(self, id: str) -> None:
        with self.cache.holding(id) as slot:
            slot.journaled = None
            existed = self.store.delete(id)
            self.cache.claim(slot, 0)
        if not existed:
            raise NotFoundError(id)
        _log.info("deleted access point %s", quoted(id))

    def statuses(self, stored: dict[str, Position]) -> Iterator[Status]:
        """For metrics: the access points whose latest entry this process wrote.

        So of all replicas just one speaks for each. A look does not count as use.
        """
        for slot in self.cache.slots():
            if slot.id not in stored or not slot.lock.acquire(timeout=_PEEK_SECONDS):
                continue
            try:
                journaled = slot.journaled if self.store.shared else self._current(slot)
                is_ours = journaled and (
                    not self.store.shared
                    or (slot.own_writes and _has_reached(journaled.position, stored[slot.id]))
                )
                status = status_of(journaled.access_point) if journaled and is_ours else None
            finally:
                slot.lock.release()
            if status:
                yield status

    def _run(
        self,
        id: str,
        act: Callable[[Slot, AccessPoint], tuple[T, Fact | None]],
        writes: bool = True,
    ) -> T:
        with self.cache.holding(id) as slot:
            bets = writes and self.store.shared and slot.own_writes >= _TRUSTED_AFTER
            for _ in range(_MOST_RACES):
                journaled = slot.journaled if bets and slot.journaled else self._current(slot)
                if journaled is None:
                    raise NotFoundError(id)
                try:
                    result, fact = act(slot, journaled.access_point)
                    if fact is not None:
                        journaled.record(fact)
                        slot.own_writes += 1
                    if fact is not None or not bets:
                        return result
                except RefusedError:
                    if not bets:
                        raise
                except ConflictError:
                    slot.journaled = None
                except BaseException:
                    slot.journaled = None
                    raise
                bets = False
        raise _contended(id)

    def _current(self, slot: Slot) -> Journaled | None:
        """The slot's access point as it is stored now."""
        cached = slot.journaled
        if cached and not self.store.shared:
            return cached
        position, config = (cached.position, cached.access_point.config) if cached else (None, None)
        slot.journaled = None  # A replay that fails halfway must leave nothing behind.
        slot.journaled = loaded = Journaled.load(self.store, slot.id, cached)
        if loaded is None or loaded.position != position:
            slot.own_writes = 0
        if loaded is None:
            self.cache.claim(slot, 0)
        elif (access_point := loaded.access_point).config is not config:
            # What was stored must open, even under a limit that has been lowered since.
            self.cache.claim(slot, access_point.footprint(), force=True)
        return loaded

    @contextmanager
    def _admitting(self) -> Iterator[None]:
        with self._admission:
            while self.store.count() + self._being_created >= self._max_access_points:
                if not self._being_created:
                    raise CapacityError(
                        f"the limit of {self._max_access_points:,} access points is reached "
                        "(--max-access-points)"
                    )
                self._admission.wait()  # One under way may fail, or be in the count already.
            self._being_created += 1
        try:
            yield
        finally:
            with self._admission:
                self._being_created -= 1
                self._admission.notify_all()


def _check_same(existing: Config, wanted: Config) -> None:
    same_policy = catalog.resolved(existing.policy) == catalog.resolved(wanted.policy)
    if not (same_policy and existing.same_network(wanted)):
        raise ExistsError(
            f"access point {quoted(wanted.id)} exists with another configuration; "
            "update or delete it"
        )


def _has_reached(position: Position, stored: Position) -> bool:
    return position.key == stored.key and position.sequence >= stored.sequence


def _contended(id: str) -> BusyError:
    return BusyError(f"other replicas keep writing to access point {quoted(id)}")


def _described(config: Config) -> str:
    policy = catalog.resolved(config.policy)
    return (
        f"access point {quoted(config.id)}: {len(config.user_ids)} users, "
        f"{len(config.channels)} channels, {policy.name} with {policy.estimator}"
    )
