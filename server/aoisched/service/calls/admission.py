"""Which call goes next when there are too many, and which are shed.

A server that keeps up takes each call as it comes. One that has had no rest for a while
queues them instead, and alternates between listening for more and working on the first in line:

- Each access point has a line of its own, and one call of it runs at a time.
- The line that has had the least of the server goes next (start-time fair queueing).
- A call whose turn would come too late for its deadline is refused as soon as that is known.

Calls that gRPC has not yet handed over cannot be seen, ordered or refused, and it hands over only
one in several turns of the event loop. That is why there is listening.
"""

import asyncio
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Hashable
from itertools import count
from math import inf
from time import perf_counter

from aoisched.service.calls.pace import Pace
from aoisched.service.errors import OverloadedError

_SLICE_SECONDS = 0.01
_LISTENING_SECONDS = 0.03
_RESTLESS_SECONDS = 0.05
_REST_SECONDS = 0.001
_QUIET_TURNS = 24
"""So many turns of the event loop without a new call mean that gRPC holds none."""
_REFUSING_SHARE = 0.075
"""To take a call and refuse it can cost half as much as to answer it. Listening gets so much time
for that, relative to the work. Past it, gRPC's own queue overflows, which costs next to nothing."""
_WORTH_OF_FAIRNESS = 8
"""So many times as much goes to refusing a line of twice the mean length or more, since gRPC would
drop the calls of all others along with it."""
_SLACK = 0.25
"""The share of a call's time that is not spent in line. A queue that stands at the edge of the
deadlines answers no more than a shorter one, and any hitch makes all of its answers late."""
_MOST_RUNNING = 512
_MOST_BYTES = 128 << 20
_CALL_BYTES = 4 << 10
_MOST_CHARGE = 16
"""In typical calls. One that took longer was probably waiting for the store."""


class Ticket:
    """A call's place. If it has a `turn`, await that. In any case `leave` with it."""

    __slots__ = ("deadline", "line", "size", "slack", "started", "turn")

    def __init__(self, line: "_Line", deadline: float, size: int) -> None:
        self.line, self.deadline, self.size = line, deadline, size
        self.turn: asyncio.Future[None] | None = None
        self.started = self.slack = 0.0


class _Line:
    __slots__ = ("is_running", "key", "place", "size", "used", "waiting")

    def __init__(self, key: Hashable) -> None:
        self.key = key
        self.waiting: deque[Ticket] = deque()
        self.size = 0
        self.is_running = False
        self.used = 0.0
        """The service that it has had, on the scale of `Admission._level`."""
        self.place: tuple[float, int, _Line] | None = None


class Admission:
    def __init__(self, has_room: Callable[[], bool]) -> None:
        """No call begins while `has_room` is false."""
        self.waiting = 0
        self.shed = {"deadline": 0, "queue": 0}
        self._has_room = has_room
        self._lines: dict[Hashable, _Line] = {}
        self._ready: list[tuple[float, int, _Line]] = []
        """The lines that wait for the server, and not for a call of their own. The next first."""
        self._order = count()
        self._running = self._size = self._arrivals = 0
        self._heard = 0
        """The number of arrivals when gRPC last seemed to hold no more."""
        self._busy_since = self._busy_until = 0.0
        self._serving: asyncio.Task[None] | None = None
        self._pace = Pace()
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._level = 0.0
        """The service that a line would have had if it had always been waiting."""
        self._credit = 0.0
        """The seconds that listening may still spend on calls that are then refused."""
        self._pace.forget()

    def greet(self, seconds_left: float | None) -> float:
        """For each call that gRPC hands over, before it is read. Returns its deadline."""
        self._arrivals += 1
        now = self._note_activity()
        if seconds_left is None:
            return inf
        # Behind a queue in gRPC each call comes with next to no time left, and the backlog may
        # seem to be over whenever gRPC's thread is slow. So caution outlasts it.
        is_judged = self._serving or self._pace.is_cautious(now)
        if (is_judged and self._pace.is_late(now, now + seconds_left, 0)) or seconds_left <= 0:
            raise self._refusal("deadline")
        return now + seconds_left

    def enter(self, key: Hashable, deadline: float, size: int) -> Ticket:
        now = self._note_activity()
        if (line := self._lines.get(key)) is None:
            line = self._lines[key] = _Line(key)
        ticket = Ticket(line, deadline, size + _CALL_BYTES)
        is_rested = self._serving is None and now < self._busy_since + _RESTLESS_SECONDS
        if is_rested and not line.is_running and self._can_begin():
            self._begin(ticket, now)
        else:
            self._queue(ticket, now)
        return ticket

    def leave(self, ticket: Ticket) -> None:
        line, now = ticket.line, perf_counter()
        if ticket.started:
            self._busy_until = now
            self._running -= 1
            line.is_running = False
            if self._serving:
                self._charge(line, now - ticket.started)
        elif ticket.size:  # Its caller has given up.
            self._unqueue(ticket)
            self.shed["deadline"] += 1
        if line.waiting:
            self._line_up(line)
        elif not (self._serving or line.is_running):
            self._lines.pop(line.key, None)

    def _note_activity(self) -> float:
        now = perf_counter()
        if now > self._busy_until + _REST_SECONDS:
            self._busy_since = now
        self._busy_until = now
        return now

    def _can_begin(self) -> bool:
        return self._running < _MOST_RUNNING and self._has_room()

    def _begin(self, ticket: Ticket, now: float) -> None:
        ticket.started, ticket.line.is_running = now, True
        self._running += 1

    def _queue(self, ticket: Ticket, now: float) -> None:
        line, ready = ticket.line, self._ready
        self._wake()
        # A line may take no more than it leaves free, so there is always room for a short one.
        if line.size + ticket.size > _MOST_BYTES - self._size:
            raise self._refusal("queue", line)
        if not line.waiting:  # Time that it has not asked for is not saved up.
            line.used = max(line.used, self._level)
        ahead = bisect_left(ready, (line.used, inf))
        ahead += len(line.waiting) * max(len(ready), 1)
        if ticket.deadline < inf:
            ticket.slack = _SLACK * (ticket.deadline - now)
        if self._pace.is_late(now, ticket.deadline, ahead, ticket.slack):
            raise self._refusal("deadline", line)
        ticket.turn = asyncio.get_running_loop().create_future()
        line.waiting.append(ticket)
        self._count(ticket, 1)
        self._line_up(line)
        if ready:  # It may have pushed the last one out of time.
            last = ready[-1][2].waiting[0]
            if self._pace.is_late(now, last.deadline, len(ready) - 1, last.slack):
                self._turn_away(last)

    def _line_up(self, line: _Line) -> None:
        if line.waiting and not (line.place or line.is_running):
            line.place = place = (line.used, next(self._order), line)
            self._ready.insert(bisect_left(self._ready, place), place)
            self._wake()

    def _unqueue(self, ticket: Ticket) -> None:
        line = ticket.line
        line.waiting.remove(ticket)
        self._count(ticket, -1)
        ticket.size = 0
        if not line.waiting:
            self._step_out(line)

    def _step_out(self, line: _Line) -> None:
        if line.place:
            del self._ready[bisect_left(self._ready, line.place)]
            line.place = None

    def _count(self, ticket: Ticket, sign: int) -> None:
        ticket.line.size += sign * ticket.size
        self._size += sign * ticket.size
        self.waiting += sign

    def _charge(self, line: _Line, seconds: float) -> None:
        seconds = min(seconds, _MOST_CHARGE * self._pace.answering.seconds or _SLICE_SECONDS)
        self._pace.answering.note(seconds)
        line.used += seconds
        self._level += seconds / (len(self._ready) + self._running + 1)

    def _turn_away(self, ticket: Ticket) -> None:
        assert ticket.turn
        self._unqueue(ticket)
        refusal = self._refusal("deadline", ticket.line)
        if not ticket.turn.cancelled():
            ticket.turn.set_exception(refusal)

    def _refusal(self, cause: str, line: _Line | None = None) -> OverloadedError:
        self.shed[cause] += 1
        if self._serving:
            is_greedy = line and len(line.waiting) * len(self._lines) > 2 * self.waiting
            cost = self._pace.taking.seconds / (_WORTH_OF_FAIRNESS if is_greedy else 1)
            self._credit = max(self._credit - cost, -_SLICE_SECONDS)
        return OverloadedError(self.waiting * self._pace.beginning.seconds)

    def _wake(self) -> None:
        self._serving = self._serving or asyncio.create_task(self._serve())

    async def _serve(self) -> None:
        """Runs for as long as the backlog lasts."""
        remembered = 0
        while self._ready or self._heard != self._arrivals:
            started = perf_counter()
            if self._heard != self._arrivals:
                await self._listen()
            begun = await self._work()
            self._pace.beginning.note(perf_counter() - started, begun)
            if len(self._lines) > 2 * remembered + 64:
                remembered = self._forget(self._level)
        self._forget(inf)
        for line in self._lines.values():
            line.used = 0.0
        self._start_afresh()
        self._serving, self._busy_since = None, perf_counter()

    async def _listen(self) -> None:
        started, first, quiet = perf_counter(), self._arrivals, 0
        while quiet < _QUIET_TURNS and perf_counter() < started + _LISTENING_SECONDS:
            if self._ready and self._credit < 0:
                break
            before = self._arrivals
            await asyncio.sleep(0)
            quiet = quiet + 1 if self._arrivals == before else 0
        if self._arrivals > first:
            self._pace.taking.note(perf_counter() - started, self._arrivals - first)
        if quiet == _QUIET_TURNS:
            self._heard = self._arrivals

    async def _work(self) -> int:
        """Lets calls begin for a slice, one in each turn of the event loop. Returns how many."""
        started, begun = perf_counter(), 0
        while self._ready and (now := perf_counter()) < started + _SLICE_SECONDS:
            used, _, line = self._ready[0]
            ticket = line.waiting[0]
            assert ticket.turn
            # With less caution than when it was let in, or any small delay would undo its wait.
            is_late = self._pace.is_late(now, ticket.deadline, 0, ticket.slack, caution=0.5)
            if is_late or ticket.turn.cancelled():
                self._turn_away(ticket)
            elif self._can_begin():
                self._level = max(self._level, used)
                self._step_out(line)
                self._unqueue(ticket)
                self._begin(ticket, now)
                ticket.turn.set_result(None)
                begun += 1
                await asyncio.sleep(0)
            else:
                await asyncio.sleep(_REST_SECONDS)
        earned = _REFUSING_SHARE * (perf_counter() - started)
        self._credit = min(self._credit + earned, _SLICE_SECONDS)
        return begun

    def _forget(self, level: float) -> int:
        """Drops the idle lines that have had no more than that, and returns how many are left."""
        self._lines = {
            key: line
            for key, line in self._lines.items()
            if line.waiting or line.is_running or line.used > level
        }
        return len(self._lines)
