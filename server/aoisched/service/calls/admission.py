"""When a call begins, and which calls are shed when there are too many.

A server that keeps up begins each call as it comes. One that has been busy for a while without a
rest puts them in a fair queue instead, and refuses a call as soon as it knows that the answer would
be late.

Calls that gRPC has not yet handed over cannot be seen, ordered or refused, and it hands over only
one in several turns of the event loop. So during a backlog the server takes in calls for one slice
of time, and then works on the queue for another.
"""

import asyncio
from collections.abc import Callable, Hashable
from math import inf
from time import perf_counter

from aoisched.service.calls.fair_queue import FairQueue, Ticket
from aoisched.service.errors import OverloadedError
from aoisched.service.means import RecentMean
from aoisched.service.threads import QUICK_SECONDS

_SLICE_SECONDS = 2 * QUICK_SECONDS
"""No call holds the event loop for much longer."""
_REST_SECONDS = 0.001
"""A server that has had no call for so long has caught up."""
_LAG_SECONDS = 0.04
"""A server that has had no rest for so long has a backlog. Its replies can then take as long to
reach their callers."""
_LATE_SPELL_SECONDS = 1.0
"""For so long after a call was late, others need time for that lag too. Behind a queue in gRPC each
call comes with next to no time left, even if the backlog seems to be over."""
_QUIET_TURNS = 24
"""So many turns of the event loop without a new call mean that gRPC holds none."""
_REFUSING_SHARE = 0.075
"""To take a call and refuse it can cost half as much as to answer it. Refusals get this much time,
relative to the work. Past it gRPC's own queue overflows, which costs next to nothing."""
_GREEDY_FACTOR = 8
"""Refusals of a greedy flow get so many times as much, since gRPC would drop others' calls too."""
_MARGIN = 0.25
"""The share of a call's time that is not spent in a queue. A queue that stands at the edge of the
deadlines answers no more than a shorter one, and any hitch makes all of its answers late."""
_MOST_BYTES = 128 << 20
_CALL_BYTES = 4 << 10


class Admission:
    def __init__(self, has_room: Callable[[], bool]) -> None:
        """No call begins while `has_room` is false."""
        self.shed = {"deadline": 0, "queue": 0}
        self._has_room = has_room
        self._queue = FairQueue()
        self._size = 0
        self._arrivals = 0
        self._arrivals_when_quiet = 0
        self._busy_since = self._busy_until = self._late_until = 0.0
        self._backlog: asyncio.Task[None] | None = None
        self._forget_backlog()

    @property
    def waiting(self) -> int:
        return self._queue.waiting

    def _forget_backlog(self) -> None:
        """The next one may be of other calls."""
        self._queue.reset()
        self._intake_time = RecentMean()
        """To take a call from gRPC."""
        self._interval = RecentMean()
        """From the beginning of one call to that of the next."""
        self._answer_time = RecentMean()
        self._refusal_credit = 0.0
        """The seconds that may still be spent on calls that are then refused."""

    def arrive(self, seconds_left: float | None) -> float:
        """For each call that gRPC hands over, before it is read. Returns its deadline."""
        self._arrivals += 1
        now = self._note_activity()
        if seconds_left is None:
            return inf
        is_behind = self._backlog or now < self._late_until
        if (is_behind and self._is_late(now, now + seconds_left)) or seconds_left <= 0:
            raise self._refusal("deadline")
        return now + seconds_left

    def enter(self, key: Hashable, deadline: float, size: int) -> Ticket:
        """Calls with the same key run one at a time, in their order."""
        now, flow = self._note_activity(), self._queue.flow(key)
        ticket = Ticket(flow, deadline, size + _CALL_BYTES)
        if deadline < inf:
            ticket.margin = _MARGIN * (deadline - now)
        is_rested = self._backlog is None and now < self._busy_since + _LAG_SECONDS
        flow.size += ticket.size
        self._size += ticket.size
        try:
            # A flow may take no more than it leaves free, so there is always room for a short one.
            if flow.size > _MOST_BYTES - self._size + ticket.size:
                raise self._refusal("queue", ticket)
            if is_rested and not flow.is_running and self._has_room():
                self._begin(ticket, now)
            else:
                self._enqueue(ticket, now)
        except OverloadedError:
            self.leave(ticket)
            raise
        return ticket

    def leave(self, ticket: Ticket) -> None:
        flow = ticket.flow
        if ticket.started:
            self._busy_until = now = perf_counter()
            # A call that took longer was in a lane or waiting for the store, beside the others.
            seconds = min(now - ticket.started, _SLICE_SECONDS) if self._backlog else 0.0
            if seconds:
                self._answer_time.note(seconds)
            self._queue.end(flow, seconds)
            if flow.waiting:
                self._wake()
        elif ticket.is_waiting:  # Its caller has given up.
            self._queue.remove(ticket)
            self.shed["deadline"] += 1
        flow.size -= ticket.size
        self._size -= ticket.size
        self._queue.release(flow)

    def _note_activity(self) -> float:
        now = perf_counter()
        if now > self._busy_until + _REST_SECONDS:
            self._busy_since = now
        self._busy_until = now
        return now

    def _is_late(
        self, now: float, deadline: float, margin: float = 0.0, ahead: int = 0, heed: float = 1.0
    ) -> bool:
        """Whether the answer, behind so many other calls, would leave less than the margin.

        Only that share of the margin is heeded.
        """
        spare = deadline - now - ahead * self._interval.value - self._answer_time.value
        if spare <= 0:
            self._late_until = now + _LATE_SPELL_SECONDS
        if now < self._late_until:
            margin = max(margin, _LAG_SECONDS + self._answer_time.value)
        return spare < heed * margin

    def _begin(self, ticket: Ticket, now: float) -> None:
        ticket.started = now
        self._queue.begin(ticket)

    def _enqueue(self, ticket: Ticket, now: float) -> None:
        queue = self._queue
        self._wake()
        if self._is_late(now, ticket.deadline, ticket.margin, queue.calls_ahead(ticket.flow)):
            raise self._refusal("deadline", ticket)
        ticket.turn = asyncio.get_running_loop().create_future()
        queue.add(ticket)
        if queue:  # It may have pushed the last one out of time.
            last = queue.last()
            if self._is_late(now, last.deadline, last.margin, len(queue) - 1):
                self._turn_away(last)

    def _turn_away(self, ticket: Ticket) -> None:
        assert ticket.turn
        self._queue.remove(ticket)
        refusal = self._refusal("deadline", ticket)
        if not ticket.turn.cancelled():
            ticket.turn.set_exception(refusal)

    def _refusal(self, cause: str, ticket: Ticket | None = None) -> OverloadedError:
        self.shed[cause] += 1
        if self._backlog:
            is_greedy = ticket and self._queue.is_greedy(ticket.flow)
            seconds = self._intake_time.value / (_GREEDY_FACTOR if is_greedy else 1)
            self._refusal_credit = max(self._refusal_credit - seconds, -_SLICE_SECONDS)
        return OverloadedError(self.waiting * self._interval.value)

    def _wake(self) -> None:
        self._backlog = self._backlog or asyncio.create_task(self._work_off_backlog())

    async def _work_off_backlog(self) -> None:
        while self._queue or self._arrivals != self._arrivals_when_quiet:
            started = perf_counter()
            if self._arrivals != self._arrivals_when_quiet:
                await self._take_in()
            begun = await self._begin_calls()
            self._interval.note(perf_counter() - started, begun)
        self._forget_backlog()
        self._backlog, self._busy_since = None, perf_counter()

    async def _take_in(self) -> None:
        """Leaves the event loop to gRPC for a slice, or until it has no more calls."""
        started, first, quiet = perf_counter(), self._arrivals, 0
        while quiet < _QUIET_TURNS and perf_counter() < started + _SLICE_SECONDS:
            if self._queue and self._refusal_credit < 0:
                break
            before = self._arrivals
            await asyncio.sleep(0)
            quiet = quiet + 1 if self._arrivals == before else 0
        if self._arrivals > first:
            self._intake_time.note(perf_counter() - started, self._arrivals - first)
        if quiet == _QUIET_TURNS:
            self._arrivals_when_quiet = self._arrivals

    async def _begin_calls(self) -> int:
        """Lets calls begin for a slice, one in each turn of the event loop. Returns how many."""
        started, begun = perf_counter(), 0
        while self._queue and (now := perf_counter()) < started + _SLICE_SECONDS:
            ticket = self._queue.first()
            assert ticket.turn
            # It may use half of its margin, or any small delay would undo its whole wait.
            is_late = self._is_late(now, ticket.deadline, ticket.margin, heed=0.5)
            if is_late or ticket.turn.cancelled():
                self._turn_away(ticket)
            elif self._has_room():
                self._begin(ticket, now)
                ticket.turn.set_result(None)
                begun += 1
                await asyncio.sleep(0)
            else:
                await asyncio.sleep(_REST_SECONDS)
        earned = _REFUSING_SHARE * (perf_counter() - started)
        self._refusal_credit = min(self._refusal_credit + earned, _SLICE_SECONDS)
        return begun
