"""Start-time fair queueing of calls (Goyal, Vin and Cheng), with no clock and no event loop.

The calls of one access point form a *flow*, and one of them runs at a time. Of the flows that wait,
the one that has had the least of the server's time goes next.
"""

import asyncio
from bisect import bisect_left
from collections import deque
from collections.abc import Hashable
from itertools import count
from math import inf


class Ticket:
    """A call's place. If it has a `turn`, await that. In any case leave with it."""

    __slots__ = ("deadline", "flow", "is_waiting", "margin", "size", "started", "turn")

    def __init__(self, flow: "Flow", deadline: float, size: int) -> None:
        self.flow, self.deadline, self.size = flow, deadline, size
        self.turn: asyncio.Future[None] | None = None
        self.is_waiting = False
        self.started = 0.0
        self.margin = 0.0
        """The seconds before its deadline by which it should be answered."""


class Flow:
    __slots__ = ("is_running", "key", "place", "served", "size", "waiting")

    def __init__(self, key: Hashable) -> None:
        self.key = key
        self.waiting: deque[Ticket] = deque()
        self.is_running = False
        self.size = 0
        """The bytes of its calls, whether they wait or run."""
        self.served = 0.0
        """The seconds of service that it has had, in the queue's virtual time."""
        self.place: tuple[float, int, Flow] | None = None


class FairQueue:
    def __init__(self) -> None:
        self.flows: dict[Hashable, Flow] = {}
        self.waiting = self.running = 0
        self._ready: list[tuple[float, int, Flow]] = []
        """The flows that wait for the server, and not for a call of their own. The next first."""
        self._order = count()
        self._virtual_time = 0.0
        """The service that a flow would have had if it had always been waiting."""
        self._flows_kept = 0

    def flow(self, key: Hashable) -> Flow:
        if (flow := self.flows.get(key)) is None:
            flow = self.flows[key] = Flow(key)
        return flow

    def __len__(self) -> int:
        """How many flows have a call that could begin."""
        return len(self._ready)

    def first(self) -> Ticket:
        return self._ready[0][2].waiting[0]

    def last(self) -> Ticket:
        """Of the calls that could begin, the one that will do so last."""
        return self._ready[-1][2].waiting[0]

    def calls_ahead(self, flow: Flow) -> int:
        """About how many calls would begin before a new one of this flow."""
        flows_ahead = bisect_left(self._ready, (self._start_tag(flow), inf))
        return flows_ahead + len(flow.waiting) * max(len(self._ready), 1)

    def is_greedy(self, flow: Flow) -> bool:
        """Whether it has more than twice as many calls waiting as the mean flow."""
        return len(flow.waiting) * len(self.flows) > 2 * self.waiting

    def add(self, ticket: Ticket) -> None:
        flow = ticket.flow
        flow.served = self._start_tag(flow)
        flow.waiting.append(ticket)
        ticket.is_waiting = True
        self.waiting += 1
        self._make_ready(flow)

    def remove(self, ticket: Ticket) -> None:
        ticket.flow.waiting.remove(ticket)
        ticket.is_waiting = False
        self.waiting -= 1
        if not ticket.flow.waiting:
            self._make_unready(ticket.flow)

    def begin(self, ticket: Ticket) -> None:
        flow = ticket.flow
        if ticket.is_waiting:
            self._virtual_time = max(self._virtual_time, flow.served)
            self._make_unready(flow)
            self.remove(ticket)
        flow.is_running = True
        self.running += 1

    def end(self, flow: Flow, seconds: float) -> None:
        """Its running call has had so much service."""
        flow.is_running = False
        self.running -= 1
        flow.served += seconds
        self._virtual_time += seconds / (len(self._ready) + self.running + 1)
        self._make_ready(flow)

    def release(self, flow: Flow) -> None:
        """Forgets a flow that has no call, unless it is ahead of its share."""
        if not flow.size and flow.served <= self._virtual_time:
            del self.flows[flow.key]
        elif len(self.flows) > 2 * self._flows_kept:  # Those that were ahead may be so no more.
            self._keep_flows_beyond(self._virtual_time)

    def reset(self) -> None:
        """After a backlog, all flows start level again."""
        self._keep_flows_beyond(inf)
        self._virtual_time = 0.0
        for flow in self.flows.values():
            flow.served = 0.0

    def _keep_flows_beyond(self, served: float) -> None:
        self.flows = {key: f for key, f in self.flows.items() if f.size or f.served > served}
        self._flows_kept = len(self.flows)

    def _start_tag(self, flow: Flow) -> float:
        """Service that an idle flow did not ask for is not saved up."""
        return flow.served if flow.waiting else max(flow.served, self._virtual_time)

    def _make_ready(self, flow: Flow) -> None:
        if flow.waiting and not (flow.place or flow.is_running):
            flow.place = place = (flow.served, next(self._order), flow)
            self._ready.insert(bisect_left(self._ready, place), place)

    def _make_unready(self, flow: Flow) -> None:
        if flow.place:
            del self._ready[bisect_left(self._ready, flow.place)]
            flow.place = None
