"""The parts of replies that serve a monitor: the history, an age histogram and summaries."""

from typing import NamedTuple

from aoisched.core import catalog
from aoisched.core.access_point import AccessPoint
from aoisched.core.epochs.percentiles import HIGHEST
from aoisched.core.epochs.verdicts import TargetState
from aoisched.core.messages import EMPTY, UNHEARD, Report
from aoisched.core.status import Condition, Status, status_of
from aoisched.service.calls import convert
from aoisched.service.fleet.history import History, PastEpoch
from aoisched.v1 import scheduler_pb2 as pb

_WITHOUT_SAMPLE = {EMPTY: pb.RESULT_EMPTY, UNHEARD: pb.RESULT_UNHEARD}


class Inspection(NamedTuple):
    """All as of one moment."""

    status: Status
    history: list[PastEpoch]
    age_counts: list[int]
    """One user's epochs in each bucket of ages."""


def inspect(history: History | None, user_id: str, access_point: AccessPoint) -> Inspection:
    books, age_counts = access_point.books, []
    if (user := access_point.config.user_index.get(user_id)) is not None:
        age_counts = books.freshness.histogram(books.epoch)[user].tolist()
        while age_counts and not age_counts[-1]:
            age_counts.pop()
    epochs = history.read(access_point) if history else []
    return Inspection(status_of(access_point), epochs, age_counts)


def from_inspection(found: Inspection) -> pb.GetAccessPointResponse:
    response = pb.GetAccessPointResponse(status=convert.from_status(found.status))
    for epoch, decision, report in found.history:
        message = response.history.add(epoch=epoch)
        for user_id, channel_id, index in decision.assignments if decision else ():
            message.assignments.add(user_id=user_id, channel_id=channel_id, index=index)
        if report:
            _write_report(report, message.report)
    for highest, count in zip(HIGHEST, found.age_counts, strict=False):
        response.age_histogram.add(highest_age=int(highest), epoch_count=count)
    return response


def _write_report(report: Report, message: pb.Report) -> None:
    message.epoch, sample_ages = report.epoch, dict(report.samples)
    for user_id, channel_id, is_heard in report.outcomes:
        age = sample_ages.get(user_id, 0)
        message.outcomes.add(
            user_id=user_id,
            channel_id=channel_id,
            result=_WITHOUT_SAMPLE.get(age, pb.RESULT_DELIVERED if is_heard else pb.RESULT_LOST),
            sample_age_epochs=max(age, 0),
        )


def write_summary(status: Status, message: pb.AccessPointSummary) -> None:
    config, conditions = status.config, status.census.counts
    message.id, message.epoch, message.epoch_seconds = config.id, status.epoch, config.epoch_seconds
    message.recent_cost = status.ledger.recent_cost
    message.followed_share = status.ledger.followed_share
    message.policy.CopyFrom(pb.Policy(**catalog.resolved(config.policy)._asdict()))
    message.channel_count, message.user_count = config.shape
    if config.has_targets:
        message.target_count = len(config.targets)
        message.missed_target_count = (status.freshness.target_states == TargetState.MISSED).sum()
    message.not_answering_count = conditions[Condition.NOT_ANSWERING]
    message.outbid_count = conditions[Condition.OUTBID]
    message.not_worth_sending_count = conditions[Condition.NOT_WORTH_SENDING]
    message.held_by_budget_count = conditions[Condition.HELD_BY_BUDGET]
