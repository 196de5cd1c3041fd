"""The latest epochs of the access points that somebody is watching.

Recording starts when a history is first asked for, and stops when nobody has asked for a while. So
an access point that nobody watches pays nothing. A history holds the very objects that the calls
made, so recording an epoch copies nothing. It is not stored.
"""

import asyncio
from collections import deque
from typing import NamedTuple

from aoisched.core.access_point import AccessPoint
from aoisched.core.messages import Decision, Report

MOST_EPOCHS = 64
MOST_GRANTS = 4_096
"""In one history. With many channels it has fewer epochs."""
MOST_WATCHED = 32
WATCH_SECONDS = 300.0
"""Long enough for a browser's background tab, or a script that asks once a minute."""


class PastEpoch(NamedTuple):
    epoch: int
    decision: Decision | None
    report: Report | None


class History:
    """Of one access point. Whoever has that access point's turn may use it."""

    def __init__(self) -> None:
        self._reported: deque[PastEpoch] = deque(maxlen=0)

    def read(self, access_point: AccessPoint) -> list[PastEpoch]:
        """The latest closed epochs, oldest first. From now on, it records those that follow."""
        books = access_point.books
        length = min(MOST_EPOCHS, MOST_GRANTS // max(access_point.config.capacity, 1))
        # After a reload from the store, the access point is another object. What was recorded of
        # the earlier one may not have been committed, or may be of one that has been deleted.
        is_same = access_point.observer == self._record
        self._reported = deque(self._reported if is_same else (), length)
        access_point.observer = self._record

        # The access point itself still has the decisions whose report is overdue.
        overdue = [epoch for epoch, record in books.ledger.latest.items() if not record.fingerprint]
        decisions = filter(None, map(access_point.timeline.answer, overdue))
        epochs = {each.epoch: PastEpoch(each.epoch, each, None) for each in decisions}
        epochs |= {each.epoch: each for each in self._reported}
        return [epochs[epoch] for epoch in sorted(epochs)[-length:]]

    def close(self) -> None:
        """Frees the epochs, and drops any that follow. It needs no turn."""
        self._reported = deque(maxlen=0)

    def _record(self, report: Report, decision: Decision | None) -> None:
        if report.measurements:
            report = report._replace(measurements=())
        self._reported.append(PastEpoch(report.epoch, decision, report))


class Histories:
    """It belongs to the event loop."""

    def __init__(self, watch_seconds: float = WATCH_SECONDS) -> None:
        self._watch_seconds = watch_seconds
        self._watched: dict[str, tuple[History, asyncio.TimerHandle]] = {}
        """By access point, with the timer that ends the watch. The longest unread comes first."""

    def of(self, id: str) -> History:
        """The history to read. It is a new one if the access point is not being watched."""
        return self._watched[id][0] if id in self._watched else History()

    def keep(self, id: str, history: History) -> None:
        """After a read. The watch begins, or its time starts again."""
        if earlier := self._watched.pop(id, None):
            earlier[1].cancel()
        timer = asyncio.get_running_loop().call_later(self._watch_seconds, self._end, id)
        self._watched[id] = history, timer
        if len(self._watched) > MOST_WATCHED:
            self._end(next(iter(self._watched)))

    def _end(self, id: str) -> None:
        history, timer = self._watched.pop(id)
        timer.cancel()
        history.close()
