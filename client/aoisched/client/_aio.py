"""The asyncio client."""

import asyncio
import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeVar, cast

import grpc

from aoisched.client import _calls as calls
from aoisched.client import _connection as connection
from aoisched.client import _monitoring as monitoring
from aoisched.client import _values as values
from aoisched.client._changes import Change
from aoisched.client._errors import SchedulerError, UnavailableError, deadline_exceeded, translated
from aoisched.client._routing import Router
from aoisched.client._tls import Tls

T = TypeVar("T")


class AsyncClient:
    """`Client` for asyncio, method for method. It serves one event loop at a time."""

    def __init__(
        self,
        addresses: str | Sequence[str] = connection.DEFAULT_ADDRESS,
        *,
        timeout: float = 5.0,
        token: str | None = None,
        tls: Tls | None = None,
    ) -> None:
        self._router = Router(addresses, token, timeout, tls)
        self._lines = connection.Lines(grpc.aio, tls)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._streams: dict[tuple[str, str], Any] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._router.closed = True
        self._enter_loop()
        while self._streams:
            self._streams.popitem()[1].cancel()
        for channel in self._lines.take_channels():
            await channel.close()

    async def schedule(
        self,
        access_point_id: str,
        epoch: int = 0,
        *,
        unavailable_user_ids: Iterable[str] = (),
        unavailable_channel_ids: Iterable[str] = (),
        timeout: float | None = None,
    ) -> values.Decision:
        unavailable = unavailable_user_ids, unavailable_channel_ids
        return await self._run(calls.schedule(access_point_id, epoch, *unavailable), timeout)

    async def report_outcome(
        self,
        access_point_id: str,
        epoch: int,
        outcomes: Iterable[values.Outcome],
        measurements: Iterable[values.Measurement] = (),
        *,
        timeout: float | None = None,
    ) -> values.EpochCost:
        return await self._run(
            calls.report_outcome(access_point_id, epoch, outcomes, measurements), timeout
        )

    async def step(
        self,
        access_point_id: str,
        epoch: int = 0,
        report: values.Report | None = None,
        *,
        unavailable_user_ids: Iterable[str] = (),
        unavailable_channel_ids: Iterable[str] = (),
        timeout: float | None = None,
    ) -> values.Decision:
        unavailable = unavailable_user_ids, unavailable_channel_ids
        return await self._run(calls.step(access_point_id, epoch, report, *unavailable), timeout)

    async def plan(
        self,
        access_point_id: str,
        first_epoch: int,
        epoch_count: int,
        reports: Iterable[values.Report] = (),
        *,
        unavailable_user_ids: Iterable[str] = (),
        unavailable_channel_ids: Iterable[str] = (),
        restrictions: Iterable[values.Restriction] = (),
        timeout: float | None = None,
    ) -> list[values.Decision]:
        unavailable = unavailable_user_ids, unavailable_channel_ids, restrictions
        call = calls.plan(access_point_id, first_epoch, epoch_count, reports, *unavailable)
        return await self._run(call, timeout)

    async def create_access_point(
        self, access_point: values.AccessPoint, *, timeout: float | None = None
    ) -> None:
        await self._run(calls.create_access_point(access_point), timeout)

    async def update_access_point(
        self,
        access_point_id: str,
        *,
        users: Iterable[values.User] = (),
        channels: Iterable[values.Channel] = (),
        remove_user_ids: Iterable[str] = (),
        remove_channel_ids: Iterable[str] = (),
        policy: values.Policy | None = None,
        max_transmissions: int | None = None,
        epoch_seconds: float | None = None,
        timeout: float | None = None,
    ) -> values.Status:
        members = users, channels, remove_user_ids, remove_channel_ids
        change = Change.of(*members, policy, max_transmissions, epoch_seconds)
        return await self._run(calls.update_access_point(access_point_id, change), timeout)

    async def delete_access_point(
        self, access_point_id: str, *, timeout: float | None = None
    ) -> None:
        await self._run(calls.delete_access_point(access_point_id), timeout)
        for address in self._router.addresses:
            if stream := self._streams.pop((address, access_point_id), None):
                stream.cancel()

    async def get_access_point(
        self, access_point_id: str, *, timeout: float | None = None
    ) -> values.AccessPoint:
        return await self._run(calls.get_access_point(access_point_id), timeout)

    async def get_status(
        self, access_point_id: str, *, timeout: float | None = None
    ) -> values.Status:
        return await self._run(calls.get_status(access_point_id), timeout)

    async def get_activity(
        self, access_point_id: str, user_id: str = "", *, timeout: float | None = None
    ) -> monitoring.Activity:
        return await self._run(monitoring.get_activity(access_point_id, user_id), timeout)

    async def get_lower_bound(
        self, access_point_id: str, *, timeout: float = 60.0
    ) -> values.LowerBound:
        return await self._run(calls.get_lower_bound(access_point_id), timeout)

    async def get_link_estimates(
        self, access_point_id: str, *, timeout: float | None = None
    ) -> dict[str, dict[str, float]]:
        estimates, token = await self._run(calls.get_link_estimates(access_point_id, ""), timeout)
        while token:
            page, token = await self._run(calls.get_link_estimates(access_point_id, token), timeout)
            estimates |= page
        return estimates

    async def list_access_points(self, *, timeout: float | None = None) -> list[str]:
        ids, token = await self._run(calls.list_access_points(""), timeout)
        while token:
            page, token = await self._run(calls.list_access_points(token), timeout)
            ids += page
        return ids

    async def list_summaries(
        self, *, timeout: float | None = None
    ) -> dict[str, monitoring.Summary | None]:
        summaries, token = await self._run(monitoring.list_summaries(""), timeout)
        while token:
            page, token = await self._run(monitoring.list_summaries(token), timeout)
            summaries |= page
        return summaries

    async def is_serving(self, *, timeout: float | None = None) -> bool:
        return await self._run(calls.is_serving(), timeout)

    async def _run(self, call: calls.Call[T], timeout: float | None, repeats: bool = True) -> T:
        attempts = self._router.attempts(call.access_point_id, timeout, repeats)
        self._enter_loop()
        while True:
            if pause := attempts.pause():
                await asyncio.sleep(pause)
            try:
                reply = await self._send(call, attempts.address, attempts.seconds())
            except SchedulerError as error:
                if attempts.was_done_by_earlier_try(call.method, error):
                    return cast(T, None)
                attempts.fail(error)
                if line := self._lines.retire_after(error, attempts.address):
                    for key in [key for key in self._streams if key[0] == attempts.address]:
                        self._streams.pop(key).cancel()
                    await _close_if_done(line)
            else:
                attempts.succeed()
                return call.read(reply)

    def _enter_loop(self) -> None:
        """gRPC ties a channel to its loop, so a new loop gets new ones."""
        if (loop := asyncio.get_running_loop()) is not self._loop:
            if self._loop and self._loop.is_running():
                raise SchedulerError("this AsyncClient is in use by another event loop")
            self._loop, self._streams = loop, {}
            self._lines.take_channels()

    async def _send(self, call: calls.Call[T], address: str, seconds: float) -> Any:
        if self._router.closed:  # During a pause. It must not connect again.
            raise SchedulerError("the client is closed")
        line, task = self._lines.to(address), asyncio.current_task()
        line.calls += 1
        try:
            return await self._call(call, line, address, seconds)
        except asyncio.CancelledError:
            # gRPC raises this too when a channel is closed under a call, with no task cancelled.
            if self._router.closed and task and not task.cancelling():
                raise SchedulerError("the client is closed") from None
            raise
        finally:
            line.calls -= 1
            await _close_if_done(line)

    async def _call(
        self, call: calls.Call[T], line: connection.Line, address: str, seconds: float
    ) -> Any:
        method = line.methods[call.method]
        id = call.access_point_id
        if call.method != "Step":
            try:
                metadata = self._router.metadata(id)
                return await method(call.request, timeout=seconds, metadata=metadata)
            except grpc.RpcError as error:
                raise translated(error) from None
        # A stream is taken out while in use, so two tasks never share one.
        stream = self._streams.pop((address, id), None) or method(
            metadata=self._router.metadata(id)
        )
        try:
            reply = await _exchange(stream, call.request, seconds)
        except BaseException:
            stream.cancel()
            raise
        if line.is_retired or self._streams.setdefault((address, id), stream) is not stream:
            stream.cancel()
        return reply


async def _close_if_done(line: connection.Line) -> None:
    """A stream whose channel is closed under it waits until its deadline."""
    if line.is_retired and not line.calls:
        await line.channel.close()


async def _exchange(stream: Any, request: Any, seconds: float) -> Any:
    try:
        async with asyncio.timeout(seconds):
            # If the stream has ended, it is the read that says why.
            with contextlib.suppress(asyncio.InvalidStateError):
                await stream.write(request)
            reply = await stream.read()
    except TimeoutError:
        raise deadline_exceeded() from None
    except grpc.RpcError as error:
        raise translated(error) from None
    if reply is grpc.aio.EOF:
        raise UnavailableError("the server ended the stream")
    return reply
