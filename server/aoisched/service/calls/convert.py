"""Between protobuf messages and the core's values."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from aoisched.core import catalog
from aoisched.core.arrays import Floats
from aoisched.core.beliefs.sampling import Rhythms
from aoisched.core.errors import InvalidError, quoted
from aoisched.core.messages import EMPTY, UNHEARD, Decision, Outcome, Question, Report
from aoisched.core.network.config import AgeTarget, Change, Channel, Config, PolicyChoice, User
from aoisched.core.status import Status, Summary
from aoisched.service.calls.freshness import write_freshness
from aoisched.service.calls.wire import check_count
from aoisched.v1 import scheduler_pb2 as pb

_Answer = TypeVar("_Answer", pb.ScheduleResponse, pb.StepResponse, pb.Decision)
_Asking = pb.ScheduleRequest | pb.StepRequest | pb.PlanRequest | pb.Restriction
_HEARD = {pb.RESULT_DELIVERED: True, pb.RESULT_LOST: False}
_NO_SAMPLE = {pb.RESULT_EMPTY: EMPTY, pb.RESULT_UNHEARD: UNHEARD}
_NOT_COSTS: list[Any] = [f.name for f in pb.User.DESCRIPTOR.fields if f.name != "holding_costs"]


def to_report(message: pb.Report | pb.ReportOutcomeRequest) -> Report:
    check_count("outcomes", len(message.outcomes))
    outcomes: list[Outcome] = []
    samples = []
    for outcome in message.outcomes[:]:
        user_id, heard = outcome.user_id, _HEARD.get(outcome.result)
        if heard is None or outcome.sample_age_epochs:
            samples.append((user_id, _sample_age(outcome, len(outcomes))))
            heard = outcome.result != pb.RESULT_UNHEARD
        outcomes.append((user_id, outcome.channel_id, heard))
    if not message.measurements:
        return Report(message.epoch, outcomes, samples)
    check_count("measurements", len(message.measurements))
    measurements = [(each.user_id, each.signal_db[:]) for each in message.measurements]
    return Report(message.epoch, outcomes, samples, measurements)


def _sample_age(outcome: pb.Outcome, position: int) -> int:
    result, age = outcome.result, outcome.sample_age_epochs
    if result == pb.RESULT_DELIVERED and age > 0:
        return age
    if result in _NO_SAMPLE and not age:
        return _NO_SAMPLE[result]
    if result not in (*_HEARD, *_NO_SAMPLE):
        field, value = "result", str(result or "RESULT_UNSPECIFIED")
        rule = "it must be RESULT_DELIVERED, RESULT_LOST, RESULT_EMPTY or RESULT_UNHEARD"
    else:
        field, value = "sample_age_epochs", str(age)
        rule = "it must not be negative" if age < 0 else "only RESULT_DELIVERED has a sample"
    user = quoted(outcome.user_id)
    raise InvalidError(f"outcomes[{position}].{field} of user {user} is {value}; {rule}")


def to_question(message: pb.ScheduleRequest | pb.StepRequest) -> Question:
    return Question(message.epoch, *_unavailable(message))


def to_plan(message: pb.PlanRequest) -> tuple[list[Report], Question]:
    check_count("reports", len(message.reports))
    check_count("restrictions", len(message.restrictions))
    reports = []
    for report in message.reports:
        try:
            reports.append(to_report(report))
        except InvalidError as error:
            raise error.in_report_of(report.epoch) from None
    restrictions = [(each.epoch, *_unavailable(each)) for each in message.restrictions]
    users, channels = _unavailable(message)
    return reports, Question(
        message.first_epoch, users, channels, message.epoch_count, restrictions
    )


def _unavailable(message: _Asking) -> tuple[Sequence[str], Sequence[str]]:
    users, channels = message.unavailable_user_ids, message.unavailable_channel_ids
    if not users and not channels:
        return (), ()
    check_count("unavailable_user_ids", len(users))
    check_count("unavailable_channel_ids", len(channels))
    return list(dict.fromkeys(users)), list(dict.fromkeys(channels))


def write_decision(decision: Decision, message: _Answer) -> _Answer:
    message.epoch = decision.epoch
    add = message.assignments.add
    for user_id, channel_id, index in decision.assignments:
        grant = add()  # With keywords it takes a third longer.
        grant.user_id, grant.channel_id, grant.index = user_id, channel_id, index
    return message


def from_plan(decisions: Sequence[Decision]) -> pb.PlanResponse:
    response = pb.PlanResponse()
    for decision in decisions:
        write_decision(decision, response.decisions.add())
    return response


def from_rates(config: Config, rates: Floats, users: range) -> pb.ListLinkEstimatesResponse:
    response = pb.ListLinkEstimatesResponse(channel_ids=config.channel_ids)
    rates = np.broadcast_to(rates, config.shape)
    for n in users:
        response.users.add(user_id=config.user_ids[n], success_rates=rates[:, n].tolist())
    return response


def to_config(message: pb.AccessPoint) -> Config:
    users, channels = _users(message.users), _channels(message.channels)
    rest = _policy(message.policy), message.max_transmissions, message.epoch_seconds
    return Config.of(message.id, users, channels, *rest)


def to_change(message: pb.UpdateAccessPointRequest) -> Change:
    check_count("remove_user_ids", len(message.remove_user_ids))
    check_count("remove_channel_ids", len(message.remove_channel_ids))
    return Change(
        _users(message.users),
        _channels(message.channels),
        list(message.remove_user_ids),
        list(message.remove_channel_ids),
        _policy(message.policy) if message.HasField("policy") else None,
        message.request_id,
        message.max_transmissions if message.HasField("max_transmissions") else None,
        message.epoch_seconds if message.HasField("epoch_seconds") else None,
    )


def _users(messages: Sequence[pb.User]) -> list[User]:
    check_count("users", len(messages))
    return [_take_user(user) for user in messages]


def _take_user(user: pb.User) -> User:
    """The costs are read from the packed bytes, which is many times quicker.

    All other fields are cleared first, so that the costs are the last bytes of the message.
    """
    id, share, target = user.id, user.max_grant_share, None
    if user.HasField("target"):
        given = user.target
        target = AgeTarget(given.max_age_epochs, given.late_share, given.mean_age_epochs)
    for field in _NOT_COSTS:
        user.ClearField(field)
    user.DiscardUnknownFields()
    packed, count = user.SerializeToString(), len(user.holding_costs)
    return User(id, np.frombuffer(packed, "<f8", count, len(packed) - 8 * count), share, target)


def _channels(messages: Sequence[pb.Channel]) -> list[Channel]:
    check_count("channels", len(messages))
    return [
        Channel(
            channel.id,
            channel.transmission_cost,
            channel.known_success_rate if channel.HasField("known_success_rate") else None,
            tuple(channel.blocks),
        )
        for channel in messages
    ]


def _policy(message: pb.Policy) -> PolicyChoice:
    return PolicyChoice(
        message.name, message.estimator, message.ucb_sigma, message.half_life_epochs
    )


def write_config(config: Config, message: pb.AccessPoint) -> None:
    """Fills a message in place: to build a large one and copy it would take twice as long."""
    message.id, message.max_transmissions = config.id, config.max_transmissions
    message.epoch_seconds = config.epoch_seconds
    for user in config.users:
        message.users.add(
            id=user.id,
            holding_costs=np.asarray(user.holding_costs).tolist(),
            max_grant_share=user.max_grant_share,
            target=pb.AgeTarget(**user.target._asdict()) if user.target else None,
        )
    for channel in config.channels:
        message.channels.add(**channel._asdict())
    if config.policy != PolicyChoice():
        message.policy.CopyFrom(pb.Policy(**config.policy._asdict()))


def from_status(status: Status) -> pb.AccessPointStatus:
    config, ledger = status.config, status.ledger
    message = pb.AccessPointStatus(
        epoch=status.epoch,
        holding_cost=ledger.holding_cost,
        transmission_cost=ledger.transmission_cost,
        epoch_count=ledger.epoch_count,
        late_report_count=ledger.late_report_count,
        missing_report_count=ledger.missing_report_count,
        unreported_decision_count=status.unreported_decisions,
        recent_cost=ledger.recent_cost,
        unreported_plan_share=status.passed_over_share,
        link_outages=_outages(status.link_outages, 0),
        losses_have_memory=status.losses_have_memory,
        followed_share=ledger.followed_share,
        epoch_seconds=config.epoch_seconds,
        measurement_gain=status.measurement_gain,
        policy=pb.Policy(**catalog.resolved(config.policy)._asdict()),
    )
    users = zip(config.user_ids, status.ages.tolist(), status.conditions.tolist(), strict=True)
    for n, (user_id, age, condition) in enumerate(users):
        message.users.add(
            id=user_id,
            age=age,
            never_served=condition == pb.CONDITION_NOT_WORTH_SENDING,
            condition=condition,
            miss_count=status.misses[n],
            outages=_outages(status.user_outages, n),
            budget_use=status.budget_use.get(n),
            sampling=_sampling(status.rhythms, n),
        )
    write_freshness(status, message.users)
    for m, channel_id in enumerate(config.channel_ids):
        message.channels.add(
            id=channel_id,
            attempt_count=status.attempts[m],
            success_count=status.successes[m],
            empty_count=status.empties[m],
            excused_count=status.excused[m],
            estimated_success_rate=status.channel_rates[m],
            outages=_outages(status.channel_outages, m),
            price=None if status.prices is None else status.prices[m],
        )
    return message


def _outages(summary: Summary, at: int) -> pb.Outages:
    return pb.Outages(share=summary.shares[at], mean_length_epochs=summary.lengths[at])


def _sampling(rhythms: Rhythms | None, user: int) -> pb.Sampling | None:
    if rhythms is None:
        return None
    interval, jitter, delay = (figures[user] for figures in rhythms)
    return pb.Sampling(
        interval_epochs=interval, periodic=bool(jitter), jitter_epochs=jitter, delay_epochs=delay
    )
