"""A simulated access point's line to the scheduler.

The radio never waits on it for longer than it chooses to. What the radio did is queued, and is
sent in order however long the scheduler is away.
"""

import asyncio
from collections import deque
from dataclasses import replace
from typing import NamedTuple

from aoisched.client import (
    AccessPoint,
    AsyncClient,
    Decision,
    NotFoundError,
    Report,
    SchedulerError,
    UnavailableError,
    User,
)

_MOST_QUEUED_REPORTS = 100_000
_FULL_STORE_PAUSE = 0.5


class Change(NamedTuple):
    joined: list[User]
    left: list[str]


class Uplink:
    def __init__(self, client: AsyncClient, access_point: AccessPoint) -> None:
        self._client = client
        self._registered = access_point
        self._queue: deque[Report | Change] = deque()
        self._question: tuple[int, asyncio.Future[Decision]] | None = None
        self._work = asyncio.Event()
        self.replies = 0
        self.trouble: SchedulerError | None = None
        """Why the latest call failed, if it did."""

    @property
    def backlog(self) -> int:
        return len(self._queue)

    def tell(self, fact: Report | Change) -> None:
        """Queues it. It goes with the next question, or on `flush`."""
        if isinstance(fact, Change) or len(self._queue) < _MOST_QUEUED_REPORTS:
            self._queue.append(fact)

    def flush(self) -> None:
        self._work.set()

    async def ask(self, epoch: int, seconds: float) -> Decision | None:
        """The decision, or None if it does not come in time."""
        answer = asyncio.get_running_loop().create_future()
        self._question = epoch, answer
        self._work.set()
        await asyncio.wait([answer], timeout=seconds)
        self._question = None
        return answer.result() if answer.done() else None

    async def run(self) -> None:
        """Sends for ever. It ends only with an error that a repeat cannot mend."""
        while True:
            await self._work.wait()
            self._work.clear()
            while await self._send_patiently():
                pass

    async def _send_patiently(self) -> bool:
        """True if there is more to send at once."""
        try:
            try:
                more = await self._send()
            except NotFoundError:
                # The server has lost its store, or is a new one.
                await self._client.create_access_point(self._registered)
                return True
        except SchedulerError as error:
            if error.reason == "STORE_FULL":
                await asyncio.sleep(_FULL_STORE_PAUSE)
            elif not isinstance(error, UnavailableError):
                raise
            self.trouble = error
            return True
        self.replies += 1
        self.trouble = None
        return more

    async def _send(self) -> bool:
        id, first = self._registered.id, self._queue[0] if self._queue else None
        if isinstance(first, Change):
            await self._client.update_access_point(
                id, users=first.joined, remove_user_ids=first.left
            )
            gone = set(first.left)
            staying = [user for user in self._registered.users if user.id not in gone]
            self._registered = replace(self._registered, users=staying + first.joined)
        elif self._question and len(self._queue) <= 1:
            epoch, answer = self._question
            decision = await self._client.step(id, epoch, first)
            if first:
                self._queue.popleft()
            answer.set_result(decision)
            if self._question and self._question[1] is answer:
                self._question = None
                return False
            return True
        elif first:
            await self._client.report_outcome(id, first.epoch, first.outcomes)
        else:
            return False
        self._queue.popleft()
        return True
