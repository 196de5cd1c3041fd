"""The blocking client."""

import time
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeVar, cast

import grpc

from aoisched.client import _calls as calls
from aoisched.client import _connection as connection
from aoisched.client import _monitoring as monitoring
from aoisched.client import _values as values
from aoisched.client._changes import Change
from aoisched.client._errors import SchedulerError, UnavailableError, translated
from aoisched.client._routing import Router
from aoisched.client._streams import Streams
from aoisched.client._tls import Tls

T = TypeVar("T")


class Client:
    """A connection to one scheduler, or to several that share a database. Threads may share it.

    Every call has a deadline of `timeout` seconds, the client's unless it is given its own. Until
    then a call that gets no answer is repeated, on the next address if there are several.
    """

    def __init__(
        self,
        addresses: str | Sequence[str] = connection.DEFAULT_ADDRESS,
        *,
        timeout: float = 5.0,
        token: str | None = None,
        tls: Tls | None = None,
    ) -> None:
        self._router = Router(addresses, token, timeout, tls)
        self._lines = connection.Lines(grpc, tls)
        self._streams = Streams()
        self._release = weakref.finalize(self, _release, self._streams, self._lines)
        self._release.atexit = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._router.closed = True
        self._release()

    def schedule(
        self,
        access_point_id: str,
        epoch: int = 0,
        *,
        unavailable_user_ids: Iterable[str] = (),
        unavailable_channel_ids: Iterable[str] = (),
        timeout: float | None = None,
    ) -> values.Decision:
        """Decides an epoch; 0 is the first that is not closed."""
        unavailable = unavailable_user_ids, unavailable_channel_ids
        return self._run(calls.schedule(access_point_id, epoch, *unavailable), timeout)

    def report_outcome(
        self,
        access_point_id: str,
        epoch: int,
        outcomes: Iterable[values.Outcome],
        measurements: Iterable[values.Measurement] = (),
        *,
        timeout: float | None = None,
    ) -> values.EpochCost:
        """Says what happened in an epoch, and closes it."""
        return self._run(
            calls.report_outcome(access_point_id, epoch, outcomes, measurements), timeout
        )

    def step(
        self,
        access_point_id: str,
        epoch: int = 0,
        report: values.Report | None = None,
        *,
        unavailable_user_ids: Iterable[str] = (),
        unavailable_channel_ids: Iterable[str] = (),
        timeout: float | None = None,
    ) -> values.Decision:
        """Reports, then decides, in one round trip on a stream that the client keeps open."""
        unavailable = unavailable_user_ids, unavailable_channel_ids
        return self._run(calls.step(access_point_id, epoch, report, *unavailable), timeout)

    def plan(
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
        """Applies the reports, then decides epochs whose predecessors may be on the air."""
        unavailable = unavailable_user_ids, unavailable_channel_ids, restrictions
        call = calls.plan(access_point_id, first_epoch, epoch_count, reports, *unavailable)
        return self._run(call, timeout)

    def create_access_point(
        self, access_point: values.AccessPoint, *, timeout: float | None = None
    ) -> None:
        """Registers an access point. An identical repeat succeeds and resets nothing."""
        self._run(calls.create_access_point(access_point), timeout)

    def update_access_point(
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
        """Lets users and channels join, change or leave. The rest keep their state."""
        members = users, channels, remove_user_ids, remove_channel_ids
        change = Change.of(*members, policy, max_transmissions, epoch_seconds)
        return self._run(calls.update_access_point(access_point_id, change), timeout)

    def delete_access_point(self, access_point_id: str, *, timeout: float | None = None) -> None:
        self._run(calls.delete_access_point(access_point_id), timeout)
        self._streams.close(access_point_id)

    def get_access_point(
        self, access_point_id: str, *, timeout: float | None = None
    ) -> values.AccessPoint:
        """The configuration."""
        return self._run(calls.get_access_point(access_point_id), timeout)

    def get_status(self, access_point_id: str, *, timeout: float | None = None) -> values.Status:
        """The ages, estimates and costs."""
        return self._run(calls.get_status(access_point_id), timeout)

    def get_activity(
        self, access_point_id: str, user_id: str = "", *, timeout: float | None = None
    ) -> monitoring.Activity:
        """The status, the epochs recorded since a first such call, and a user's age histogram."""
        return self._run(monitoring.get_activity(access_point_id, user_id), timeout)

    def get_lower_bound(self, access_point_id: str, *, timeout: float = 60.0) -> values.LowerBound:
        """The least possible cost per epoch, if the current estimates are true."""
        return self._run(calls.get_lower_bound(access_point_id), timeout)

    def get_link_estimates(
        self, access_point_id: str, *, timeout: float | None = None
    ) -> dict[str, dict[str, float]]:
        """Success rates, by user and then by channel. The deadline is for each page."""
        estimates, token = self._run(calls.get_link_estimates(access_point_id, ""), timeout)
        while token:
            page, token = self._run(calls.get_link_estimates(access_point_id, token), timeout)
            estimates |= page
        return estimates

    def list_access_points(self, *, timeout: float | None = None) -> list[str]:
        """The ids that this client may use. The deadline is for each page."""
        ids, token = self._run(calls.list_access_points(""), timeout)
        while token:
            page, token = self._run(calls.list_access_points(token), timeout)
            ids += page
        return ids

    def list_summaries(
        self, *, timeout: float | None = None
    ) -> dict[str, monitoring.Summary | None]:
        """By id, with None where the server has none at hand. The deadline is for each page."""
        summaries, token = self._run(monitoring.list_summaries(""), timeout)
        while token:
            page, token = self._run(monitoring.list_summaries(token), timeout)
            summaries |= page
        return summaries

    def is_serving(self, *, timeout: float | None = None) -> bool:
        """Whether the first server to answer is ready for calls."""
        return self._run(calls.is_serving(), timeout)

    def _run(self, call: calls.Call[T], timeout: float | None, repeats: bool = True) -> T:
        attempts = self._router.attempts(call.access_point_id, timeout, repeats)
        while True:
            if pause := attempts.pause():
                time.sleep(pause)
            try:
                reply = self._send(call, attempts.address, attempts.seconds())
            except SchedulerError as error:
                if attempts.was_done_by_earlier_try(call.method, error):
                    return cast(T, None)
                attempts.fail(error)
                if line := self._lines.retire_after(error, attempts.address):
                    line.channel.close()  # Other threads' calls on it end, and are repeated.
            else:
                attempts.succeed()
                return call.read(reply)

    def _send(self, call: calls.Call[T], address: str, seconds: float) -> Any:
        if self._router.closed:  # During a pause. It must not connect again.
            raise SchedulerError("the client is closed")
        method, id = self._lines.to(address).methods[call.method], call.access_point_id
        try:
            if call.method != "Step":
                return method(call.request, timeout=seconds, metadata=self._router.metadata(id))
            with self._streams.borrow(address, id, method, self._router.metadata) as stream:
                return stream.exchange(call.request, seconds)
        except grpc.RpcError as error:
            raise translated(error) from None
        except ValueError as error:
            if self._router.closed:  # By another thread, just now.
                raise SchedulerError("the client is closed") from None
            if "closed" in str(error).lower():
                raise UnavailableError("the connection has been replaced") from None
            raise


def _release(streams: Streams, lines: connection.Lines) -> None:
    if not connection.is_in_broken_fork():
        streams.close()
        for channel in lines.take_channels():
            channel.close()
