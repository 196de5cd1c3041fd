"""The values and the calls for a monitor. `scheduler.proto` explains each field."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from aoisched.client._calls import Call, _copied, _status
from aoisched.client._messages import built
from aoisched.client._values import Assignment, Condition, Outcome, Policy, Status, TargetState
from aoisched.v1 import scheduler_pb2 as pb

_SUMMARIES_IN_A_PAGE = 250
"""A server takes some tens of milliseconds for so many."""


@dataclass(frozen=True)
class PastEpoch:
    epoch: int
    assignments: Sequence[Assignment]
    outcomes: Sequence[Outcome] | None
    """None if the epoch has no report."""


class AgeBucket(NamedTuple):
    highest_age: int
    epoch_count: int


@dataclass(frozen=True)
class Activity:
    status: Status
    history: Sequence[PastEpoch] = ()
    age_histogram: Sequence[AgeBucket] = ()


@dataclass(frozen=True)
class Summary:
    id: str
    epoch: int
    epoch_seconds: float
    recent_cost: float
    followed_share: float
    policy: Policy
    channel_count: int
    user_count: int
    target_count: int
    missed_target_count: int
    not_answering_count: int
    outbid_count: int
    not_worth_sending_count: int
    held_by_budget_count: int

    @classmethod
    def of(cls, id: str, status: Status) -> Self:
        """The summary that a server would make of this status."""
        conditions = Counter(user.condition for user in status.users)
        return cls(
            id=id,
            epoch=status.epoch,
            epoch_seconds=status.epoch_seconds,
            recent_cost=status.recent_cost,
            followed_share=status.followed_share,
            policy=status.policy,
            channel_count=len(status.channels),
            user_count=len(status.users),
            target_count=sum(user.target is not None for user in status.users),
            missed_target_count=sum(u.target_state == TargetState.MISSED for u in status.users),
            not_answering_count=conditions[Condition.NOT_ANSWERING],
            outbid_count=conditions[Condition.OUTBID],
            not_worth_sending_count=conditions[Condition.NOT_WORTH_SENDING],
            held_by_budget_count=conditions[Condition.HELD_BY_BUDGET],
        )


def get_activity(id: str, user_id: str) -> Call[Activity]:
    def read(reply: pb.GetAccessPointResponse) -> Activity:
        buckets = [AgeBucket(each.highest_age, each.epoch_count) for each in reply.age_histogram]
        return Activity(_status(reply), [*map(_past_epoch, reply.history)], buckets)

    request = built(
        pb.GetAccessPointRequest,
        access_point_id=id,
        status_only=True,
        include_history=True,
        histogram_user_id=user_id,
    )
    return Call("GetAccessPoint", id, request, read)


def list_summaries(page_token: str) -> Call[tuple[dict[str, Summary | None], str]]:
    def read(reply: pb.ListAccessPointsResponse) -> tuple[dict[str, Summary | None], str]:
        page: dict[str, Summary | None] = dict.fromkeys(reply.access_point_ids)
        for each in reply.summaries:
            page[each.id] = _copied(Summary, each, policy=_copied(Policy, each.policy))
        return page, reply.next_page_token

    request = pb.ListAccessPointsRequest(
        page_size=_SUMMARIES_IN_A_PAGE, page_token=page_token, include_summaries=True
    )
    return Call("ListAccessPoints", "", request, read)


def _past_epoch(message: pb.PastEpoch) -> PastEpoch:
    grants = [Assignment(each.user_id, each.channel_id, each.index) for each in message.assignments]
    outcomes = [*map(_outcome, message.report.outcomes)] if message.HasField("report") else None
    return PastEpoch(message.epoch, grants, outcomes)


def _outcome(message: pb.Outcome) -> Outcome:
    return Outcome(
        message.user_id,
        message.channel_id,
        message.result == pb.RESULT_DELIVERED,
        sample_age_epochs=message.sample_age_epochs,
        empty=message.result == pb.RESULT_EMPTY,
        unheard=message.result == pb.RESULT_UNHEARD,
    )
