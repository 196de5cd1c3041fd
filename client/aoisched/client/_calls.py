"""Each call's request and the reading of its response, for both the blocking and asyncio client."""

import functools
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec, TypeVar

from grpc_health.v1 import health_pb2

from aoisched.client import _values as values
from aoisched.client._errors import InvalidArgumentError
from aoisched.v1 import scheduler_pb2 as pb

T = TypeVar("T")
P = ParamSpec("P")
_PAGE_SIZE = 1_000
_CONDITIONS = {pb.Condition.Value(f"CONDITION_{each.name}"): each for each in values.Condition}


@dataclass(frozen=True)
class Call(Generic[T]):
    method: str
    access_point_id: str
    request: Any
    read: Callable[[Any], T]


def _checked(build: Callable[P, Call[T]]) -> Callable[P, Call[T]]:
    """Protobuf's complaints about a value become the library's own exception."""

    @functools.wraps(build)
    def checked(*args: P.args, **kwargs: P.kwargs) -> Call[T]:
        try:
            return build(*args, **kwargs)
        except (TypeError, ValueError, OverflowError) as error:
            raise InvalidArgumentError(
                f"{build.__name__}: a value cannot be sent ({error}); "
                "ids are strings, epochs 64-bit integers and costs numbers"
            ) from None

    return checked


@_checked
def schedule(
    id: str, epoch: int, users: Iterable[str], channels: Iterable[str]
) -> Call[values.Decision]:
    request = pb.ScheduleRequest(
        access_point_id=id,
        epoch=epoch,
        unavailable_user_ids=_ids(users),
        unavailable_channel_ids=_ids(channels),
    )
    return Call("Schedule", id, request, _decision)


@_checked
def report_outcome(
    id: str, epoch: int, outcomes: Iterable[values.Outcome]
) -> Call[values.EpochCost]:
    request = pb.ReportOutcomeRequest(access_point_id=id, epoch=epoch, outcomes=_outcomes(outcomes))
    return Call("ReportOutcome", id, request, lambda reply: _copied(values.EpochCost, reply))


@_checked
def step(
    id: str,
    epoch: int,
    report: values.Report | None,
    users: Iterable[str],
    channels: Iterable[str],
) -> Call[values.Decision]:
    request = pb.StepRequest(
        access_point_id=id,
        epoch=epoch,
        unavailable_user_ids=_ids(users),
        unavailable_channel_ids=_ids(channels),
        report=pb.Report(epoch=report.epoch, outcomes=_outcomes(report.outcomes))
        if report
        else None,
    )
    return Call("Step", id, request, _decision)


@_checked
def create_access_point(access_point: values.AccessPoint) -> Call[None]:
    message = pb.AccessPoint(
        id=access_point.id,
        users=[pb.User(**vars(user)) for user in access_point.users],
        channels=[pb.Channel(**vars(channel)) for channel in access_point.channels],
        policy=pb.Policy(**vars(access_point.policy)),
    )
    request = pb.CreateAccessPointRequest(access_point=message)
    return Call("CreateAccessPoint", access_point.id, request, lambda reply: None)


@_checked
def get_access_point(id: str) -> Call[values.AccessPoint]:
    def read(reply: pb.GetAccessPointResponse) -> values.AccessPoint:
        message = reply.access_point
        return values.AccessPoint(
            message.id,
            [_copied(values.User, user) for user in message.users],
            [_copied(values.Channel, channel) for channel in message.channels],
            _copied(values.Policy, message.policy),
        )

    return Call("GetAccessPoint", id, pb.GetAccessPointRequest(access_point_id=id), read)


@_checked
def get_status(id: str) -> Call[values.Status]:
    request = pb.GetAccessPointRequest(access_point_id=id, status_only=True)
    return Call("GetAccessPoint", id, request, _status)


@_checked
def update_access_point(
    id: str,
    users: Iterable[values.User],
    channels: Iterable[values.Channel],
    remove_user_ids: Iterable[str],
    remove_channel_ids: Iterable[str],
    policy: values.Policy | None,
) -> Call[values.Status]:
    request = pb.UpdateAccessPointRequest(
        access_point_id=id,
        users=[pb.User(**vars(user)) for user in users],
        channels=[pb.Channel(**vars(channel)) for channel in channels],
        remove_user_ids=_ids(remove_user_ids),
        remove_channel_ids=_ids(remove_channel_ids),
        policy=pb.Policy(**vars(policy)) if policy else None,
        request_id=uuid.uuid4().hex,
    )
    return Call("UpdateAccessPoint", id, request, _status)


@_checked
def delete_access_point(id: str) -> Call[None]:
    request = pb.DeleteAccessPointRequest(access_point_id=id)
    return Call("DeleteAccessPoint", id, request, lambda reply: None)


def list_access_points(page_token: str) -> Call[tuple[list[str], str]]:
    def read(reply: pb.ListAccessPointsResponse) -> tuple[list[str], str]:
        return list(reply.access_point_ids), reply.next_page_token

    request = pb.ListAccessPointsRequest(page_size=_PAGE_SIZE, page_token=page_token)
    return Call("ListAccessPoints", "", request, read)


@_checked
def get_link_estimates(id: str, page_token: str) -> Call[tuple[dict[str, dict[str, float]], str]]:
    def read(reply: pb.ListLinkEstimatesResponse) -> tuple[dict[str, dict[str, float]], str]:
        page = {
            user.user_id: dict(zip(reply.channel_ids, user.success_rates, strict=True))
            for user in reply.users
        }
        return page, reply.next_page_token

    request = pb.ListLinkEstimatesRequest(
        access_point_id=id, page_size=_PAGE_SIZE, page_token=page_token
    )
    return Call("ListLinkEstimates", id, request, read)


@_checked
def get_lower_bound(id: str) -> Call[values.LowerBound]:
    request = pb.GetLowerBoundRequest(access_point_id=id)
    return Call("GetLowerBound", id, request, lambda reply: _copied(values.LowerBound, reply))


def is_serving() -> Call[bool]:
    serving = health_pb2.HealthCheckResponse.SERVING
    return Call("Check", "", health_pb2.HealthCheckRequest(), lambda reply: reply.status == serving)


def _ids(ids: Iterable[str]) -> Iterable[str]:
    if isinstance(ids, str):
        raise TypeError(f"expected a list of ids, not the one string {ids!r}")
    return ids


def _outcomes(outcomes: Iterable[values.Outcome]) -> list[pb.Outcome]:
    results = {True: pb.RESULT_DELIVERED, False: pb.RESULT_LOST}
    return [
        # Anything but a truth value, such as None, is left for the server to refuse by name.
        pb.Outcome(
            user_id=user_id,
            channel_id=channel_id,
            result=results.get(delivered, pb.RESULT_UNSPECIFIED),
        )
        for user_id, channel_id, delivered in outcomes
    ]


def _decision(reply: pb.ScheduleResponse | pb.StepResponse) -> values.Decision:
    assignments = [values.Assignment(a.user_id, a.channel_id, a.index) for a in reply.assignments]
    return values.Decision(reply.epoch, assignments)


def _status(reply: pb.GetAccessPointResponse | pb.UpdateAccessPointResponse) -> values.Status:
    return _copied(
        values.Status,
        reply.status,
        users=[_user_status(user) for user in reply.status.users],
        channels=[_copied(values.ChannelStatus, channel) for channel in reply.status.channels],
        policy=_copied(values.Policy, reply.status.policy),
    )


def _user_status(message: pb.UserStatus) -> values.UserStatus:
    # A server of another release may name no condition, or one that is not known here.
    usual = values.Condition.NOT_WORTH_SENDING if message.never_served else values.Condition.SERVED
    return _copied(values.UserStatus, message, condition=_CONDITIONS.get(message.condition, usual))


def _copied(kind: type[T], message: Any, **converted: object) -> T:
    """A value with the message's fields of the same names. An absent optional field is None."""
    fields = {
        field.name: getattr(message, field.name)
        if not field.has_presence or message.HasField(field.name)
        else None
        for field in message.DESCRIPTOR.fields
    }
    return kind(**(fields | converted))
