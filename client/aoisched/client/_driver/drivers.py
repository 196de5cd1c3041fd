"""The drivers: a desk for the radio, and a thread or a task that runs the errands."""

import asyncio
import contextlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Self

from aoisched.client._aio import AsyncClient
from aoisched.client._blocking import Client
from aoisched.client._calls import Call
from aoisched.client._connection import seconds_of
from aoisched.client._driver.desk import Desk, Fallback
from aoisched.client._driver.errands import Errands
from aoisched.client._errors import SchedulerError, UnavailableError
from aoisched.client._messages import checked
from aoisched.client._values import AccessPoint, Assignment, Outcome

_CALL_SECONDS = 2.0
_PATIENCE_SECONDS = 30.0


class _Driver(ABC):
    def __init__(self, desk: Desk, *, lock_step: bool, reset: bool) -> None:
        self._desk = desk
        self._errands = Errands(desk, lock_step=lock_step, reset=reset)
        self._lock_step = lock_step
        self._is_closed = False

    @property
    def access_point(self) -> AccessPoint:
        return self._desk.access_point

    @property
    def fallback_epochs(self) -> int:
        """The epochs whose plan did not come in time."""
        return self._desk.fallback_epochs

    @property
    def queued_reports(self) -> int:
        """The reports and updates that the scheduler has yet to confirm."""
        return len(self._desk.queue)

    @property
    def dropped_reports(self) -> int:
        """Those that the scheduler refused, or that found 100,000 queued already."""
        return self._desk.dropped_reports

    @property
    def lead(self) -> int:
        """How many epochs ahead it plans now. That grows when plans come late."""
        return self._desk.lead

    @property
    def error(self) -> SchedulerError | None:
        """Why the latest call failed, if it did."""
        return self._desk.error

    def assignments(self, slot: int) -> list[Assignment]:
        """Who transmits in this slot: by its plan if that is here, or else by the fallback."""
        with self._open_desk() as desk:
            return desk.assignments(slot)

    def report(self, slot: int, outcomes: Iterable[Outcome]) -> None:
        """Says what happened. Slots are reported in their order, each once."""
        with self._open_desk() as desk:
            desk.report(slot, outcomes, looks_ahead=not self._lock_step)

    def update(self, access_point: AccessPoint) -> None:
        """Changes the configuration to this one, after the slots that have been reported."""
        with self._open_desk() as desk:
            desk.update(access_point)

    def set_unavailable(
        self, user_ids: Iterable[str] = (), channel_ids: Iterable[str] = ()
    ) -> None:
        """These get no grants until the next such call."""
        with self._open_desk() as desk:
            desk.set_unavailable(user_ids, channel_ids)

    def has_plan(self, slot: int) -> bool:
        with self._open_desk() as desk:
            return desk.has_plan(slot)

    @contextlib.contextmanager
    def _open_desk(self) -> Iterator[Desk]:
        if self._is_closed:
            raise SchedulerError("the driver is closed")
        with self._desk.lock:
            yield self._desk
            is_due = not self._errands.is_done
        if is_due:
            self._wake()

    @abstractmethod
    def _wake(self) -> None: ...

    def _is_settled(self) -> bool:
        """Whether a wait is over. It raises what the scheduler has refused."""
        if refusal := self._errands.refusal:
            self._errands.refusal = None
            raise refusal
        return self._errands.is_done

    def _gave_up(self, what: str) -> UnavailableError:
        return UnavailableError(f"{what}: {self.error or 'the scheduler does not answer'}")

    def _undelivered(self) -> UnavailableError:
        id = self.access_point.id
        return self._gave_up(f"{self.queued_reports:,} reports of {id!r} were not delivered")


class Driver(_Driver):
    """Runs an access point. The radio's calls never wait for the network.

        with Client(address) as client, Driver(client, access_point, frame=10) as driver:
            for slot in itertools.count():
                driver.report(slot, radio.transmit(driver.assignments(slot)))

    It registers the access point, or brings the server's copy into line; `reset` starts it afresh.
    It plans `frame` epochs at a time and at least `lead` ahead, which is one frame unless given.
    Slots count from anywhere, and wrap at `modulus` if there is one. In `lock_step`, for
    simulators, `assignments` waits for the scheduler and raises its errors, so a run is repeatable.
    """

    def __init__(
        self,
        client: Client,
        access_point: AccessPoint,
        *,
        frame: int = 1,
        lead: int | None = None,
        modulus: int | None = None,
        fallback: Fallback | None = None,
        lock_step: bool = False,
        reset: bool = False,
    ) -> None:
        desk = Desk(access_point, frame, lead, modulus, fallback)
        super().__init__(desk, lock_step=lock_step, reset=reset)
        self._client = checked("client", client, Client)
        self._work, self._stopping = threading.Event(), threading.Event()
        self._progress = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="aoisched-driver", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        with contextlib.suppress(SchedulerError) if kind else contextlib.nullcontext():
            self.close(_CALL_SECONDS if kind else _PATIENCE_SECONDS)

    def assignments(self, slot: int) -> list[Assignment]:
        if self._lock_step and not self.prepare(slot, _PATIENCE_SECONDS):
            raise self._gave_up(f"no plan for slot {slot}")
        return super().assignments(slot)

    def prepare(self, slot: int, timeout: float) -> bool:
        """Waits for the plans that are due by this slot, as at boot. False if they did not come."""
        self.has_plan(slot)
        with self._progress:
            return self._progress.wait_for(self._is_settled, seconds_of(timeout))

    def close(self, timeout: float = _PATIENCE_SECONDS) -> None:
        """Sends what is queued. It raises UnavailableError if that stalls for so many seconds."""
        if self._is_closed:
            return
        self._is_closed = self._desk.is_flushing = True
        self._wake()
        try:
            with self._progress:
                while left := self.queued_reports:
                    if not self._progress.wait_for(lambda: self.queued_reports < left, timeout):
                        raise self._undelivered()
        finally:
            self._stopping.set()
            self._wake()

    def _wake(self) -> None:
        self._work.set()

    def _run(self) -> None:
        errands = self._errands.run()
        step = next(errands)
        while not self._stopping.is_set():
            result = None
            if step is None:
                self._work.wait()
                self._work.clear()
            elif not isinstance(step, Call):
                self._stopping.wait(step)
            try:
                if isinstance(step, Call):
                    result = self._client._run(step, _CALL_SECONDS)
            except SchedulerError as error:
                step = errands.throw(error)
            else:
                step = errands.send(result)
            with self._progress:
                self._progress.notify_all()


class AsyncDriver(_Driver):
    """`Driver` for asyncio. Make it in the running loop, and let that loop run between slots.

    In `lock_step`, await `prepare` before each call of `assignments`.
    """

    def __init__(
        self,
        client: AsyncClient,
        access_point: AccessPoint,
        *,
        frame: int = 1,
        lead: int | None = None,
        modulus: int | None = None,
        fallback: Fallback | None = None,
        lock_step: bool = False,
        reset: bool = False,
    ) -> None:
        desk = Desk(access_point, frame, lead, modulus, fallback)
        super().__init__(desk, lock_step=lock_step, reset=reset)
        self._client = checked("client", client, AsyncClient)
        self._work, self._progress = asyncio.Event(), asyncio.Event()
        self._task = asyncio.get_running_loop().create_task(self._run())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        with contextlib.suppress(SchedulerError) if kind else contextlib.nullcontext():
            await self.close(0 if kind else _PATIENCE_SECONDS)

    async def prepare(self, slot: int, timeout: float) -> bool:
        self.has_plan(slot)
        return await self._wait_for(self._is_settled, seconds_of(timeout))

    async def close(self, timeout: float = _PATIENCE_SECONDS) -> None:
        if self._is_closed:
            return
        self._is_closed = self._desk.is_flushing = True
        self._wake()
        try:
            while left := self.queued_reports:
                if not await self._wait_for(lambda: self.queued_reports < left, timeout):
                    raise self._undelivered()
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _wait_for(self, condition: Callable[[], bool], seconds: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._progress.clear()
                    await self._progress.wait()
        return condition()

    def _wake(self) -> None:
        self._work.set()

    async def _run(self) -> None:
        errands = self._errands.run()
        step = next(errands)
        while True:
            result = None
            if step is None:
                await self._work.wait()
                self._work.clear()
            elif not isinstance(step, Call):
                await asyncio.sleep(step)
            try:
                if isinstance(step, Call):
                    result = await self._client._run(step, _CALL_SECONDS)
            except SchedulerError as error:
                step = errands.throw(error)
            else:
                step = errands.send(result)
            self._progress.set()
