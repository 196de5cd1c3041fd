"""Each call's request and the reading of its response, for both the blocking and asyncio client."""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from grpc_health.v1 import health_pb2

from aoisched.client import _messages as messages
from aoisched.client import _values as values
from aoisched.client._changes import Change
from aoisched.client._messages import built
from aoisched.v1 import scheduler_pb2 as pb

T = TypeVar("T")
_PAGE_SIZE = 1_000
_CONDITIONS = {pb.Condition.Value(f"CONDITION_{each.name}"): each for each in values.Condition}
_STATES = {pb.TargetState.Value(f"TARGET_STATE_{each.name}"): each for each in values.TargetState}


@dataclass(frozen=True)
class Call(Generic[T]):
    method: str
    access_point_id: str
    request: Any
    read: Callable[[Any], T]


def schedule(
    id: str, epoch: int, users: Iterable[str], channels: Iterable[str]
) -> Call[values.Decision]:
    ids = messages.unavailable(users, channels)
    request = built(pb.ScheduleRequest, access_point_id=id, epoch=epoch, **ids)
    return Call("Schedule", id, request, _decision)


def report_outcome(
    id: str,
    epoch: int,
    outcomes: Iterable[values.Outcome],
    measurements: Iterable[values.Measurement],
) -> Call[values.EpochCost]:
    request = built(pb.ReportOutcomeRequest, access_point_id=id, epoch=epoch)
    messages.fill_outcomes(request.outcomes, outcomes)
    messages.add_measurements(request.measurements, measurements)
    return Call("ReportOutcome", id, request, lambda reply: _copied(values.EpochCost, reply))


def step(
    id: str,
    epoch: int,
    report: values.Report | None,
    users: Iterable[str],
    channels: Iterable[str],
) -> Call[values.Decision]:
    ids = messages.unavailable(users, channels)
    request = built(pb.StepRequest, access_point_id=id, epoch=epoch, **ids)
    if report is not None:
        request.report.SetInParent()
        messages.fill_report(request.report, "report", report)
    return Call("Step", id, request, _decision)


def plan(
    id: str,
    first_epoch: int,
    epoch_count: int,
    reports: Iterable[values.Report],
    users: Iterable[str],
    channels: Iterable[str],
    restrictions: Iterable[values.Restriction],
) -> Call[list[values.Decision]]:
    request = built(
        pb.PlanRequest,
        access_point_id=id,
        first_epoch=first_epoch,
        epoch_count=epoch_count,
        restrictions=messages.restrictions(restrictions),
        **messages.unavailable(users, channels),
    )
    for n, report in enumerate(messages.listed("reports", reports)):
        messages.fill_report(request.reports.add(), f"reports[{n}]", report)
    return planned(request)


def planned(request: pb.PlanRequest) -> Call[list[values.Decision]]:
    id = request.access_point_id
    return Call("Plan", id, request, lambda reply: [*map(_decision, reply.decisions)])


def create_access_point(access_point: values.AccessPoint) -> Call[None]:
    request = pb.CreateAccessPointRequest(access_point=messages.access_point(access_point))
    return Call("CreateAccessPoint", access_point.id, request, lambda reply: None)


def get_access_point(id: str) -> Call[values.AccessPoint]:
    def read(reply: pb.GetAccessPointResponse) -> values.AccessPoint:
        message = reply.access_point
        return values.AccessPoint(
            message.id,
            [_copied(values.User, user, target=_target(user)) for user in message.users],
            [_copied(values.Channel, channel) for channel in message.channels],
            _copied(values.Policy, message.policy),
            message.max_transmissions,
            message.epoch_seconds,
        )

    return Call("GetAccessPoint", id, built(pb.GetAccessPointRequest, access_point_id=id), read)


def get_status(id: str) -> Call[values.Status]:
    request = built(pb.GetAccessPointRequest, access_point_id=id, status_only=True)
    return Call("GetAccessPoint", id, request, _status)


def update_access_point(id: str, change: Change) -> Call[values.Status]:
    request = built(
        pb.UpdateAccessPointRequest,
        access_point_id=id,
        **messages.members(change.users, change.channels),
        remove_user_ids=change.remove_user_ids,
        remove_channel_ids=change.remove_channel_ids,
        policy=None if change.policy is None else messages.policy(change.policy),
        max_transmissions=change.max_transmissions,
        epoch_seconds=change.epoch_seconds,
        request_id=uuid.uuid4().hex,
    )
    return Call("UpdateAccessPoint", id, request, _status)


def delete_access_point(id: str) -> Call[None]:
    request = built(pb.DeleteAccessPointRequest, access_point_id=id)
    return Call("DeleteAccessPoint", id, request, lambda reply: None)


def list_access_points(page_token: str) -> Call[tuple[list[str], str]]:
    def read(reply: pb.ListAccessPointsResponse) -> tuple[list[str], str]:
        return list(reply.access_point_ids), reply.next_page_token

    request = pb.ListAccessPointsRequest(page_size=_PAGE_SIZE, page_token=page_token)
    return Call("ListAccessPoints", "", request, read)


def get_link_estimates(id: str, page_token: str) -> Call[tuple[dict[str, dict[str, float]], str]]:
    def read(reply: pb.ListLinkEstimatesResponse) -> tuple[dict[str, dict[str, float]], str]:
        page = {
            user.user_id: dict(zip(reply.channel_ids, user.success_rates, strict=True))
            for user in reply.users
        }
        return page, reply.next_page_token

    request = built(
        pb.ListLinkEstimatesRequest, access_point_id=id, page_size=_PAGE_SIZE, page_token=page_token
    )
    return Call("ListLinkEstimates", id, request, read)


def get_lower_bound(id: str) -> Call[values.LowerBound]:
    request = built(pb.GetLowerBoundRequest, access_point_id=id)
    return Call("GetLowerBound", id, request, lambda reply: _copied(values.LowerBound, reply))


def is_serving() -> Call[bool]:
    serving = health_pb2.HealthCheckResponse.SERVING
    return Call("Check", "", health_pb2.HealthCheckRequest(), lambda reply: reply.status == serving)


def _decision(reply: pb.ScheduleResponse | pb.StepResponse | pb.Decision) -> values.Decision:
    # A named tuple's own constructor is a Python function, and takes twice as long.
    new, kind = tuple.__new__, values.Assignment
    assignments = [new(kind, (a.user_id, a.channel_id, a.index)) for a in reply.assignments]
    return values.Decision(reply.epoch, assignments)


def _status(reply: pb.GetAccessPointResponse | pb.UpdateAccessPointResponse) -> values.Status:
    return _copied(
        values.Status,
        reply.status,
        users=[_user_status(user) for user in reply.status.users],
        channels=[
            _copied(values.ChannelStatus, channel, outages=_copied(values.Outages, channel.outages))
            for channel in reply.status.channels
        ],
        link_outages=_copied(values.Outages, reply.status.link_outages),
        policy=_copied(values.Policy, reply.status.policy),
        # A server of an earlier release does not tell.
        followed_share=reply.status.followed_share
        if reply.status.HasField("followed_share")
        else 1.0,
    )


def _user_status(message: pb.UserStatus) -> values.UserStatus:
    # A server of another release may name no condition, or one that is not known here.
    usual = values.Condition.NOT_WORTH_SENDING if message.never_served else values.Condition.SERVED
    condition = _CONDITIONS.get(message.condition, usual)
    sampling = _copied(values.Sampling, message.sampling) if message.HasField("sampling") else None
    return _copied(
        values.UserStatus,
        message,
        condition=condition,
        sampling=sampling,
        outages=_copied(values.Outages, message.outages),
        age_percentiles=_copied(values.AgePercentiles, message.age_percentiles),
        target=_target(message),
        target_state=_STATES.get(message.target_state),
        recent_epochs=_copied(values.EpochShares, message.recent_epochs),
    )


def _target(user: pb.User | pb.UserStatus) -> values.AgeTarget | None:
    return _copied(values.AgeTarget, user.target) if user.HasField("target") else None


def _copied(kind: type[T], message: Any, **converted: object) -> T:
    """A value with the message's fields of the same names. An absent optional field is None."""
    fields = {
        field.name: getattr(message, field.name)
        if not field.has_presence or message.HasField(field.name)
        else None
        for field in message.DESCRIPTOR.fields
    }
    return kind(**(fields | converted))
