"""From the library's values to protobuf messages. A value that cannot be sent is named."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeVar

from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message import Message

from aoisched.client import _values as values
from aoisched.client._errors import InvalidArgumentError, wrong
from aoisched.v1 import scheduler_pb2 as pb

M = TypeVar("M", bound=Message)
T = TypeVar("T")

_COMPLAINTS = (TypeError, ValueError, OverflowError)
_RESULTS = {True: pb.RESULT_DELIVERED, False: pb.RESULT_LOST}
_WANTED = {
    Field.TYPE_STRING: "text",
    Field.TYPE_DOUBLE: "a number",
    Field.TYPE_INT64: "an integer of 64 bits",
    Field.TYPE_INT32: "an integer of 32 bits",
}


def built(kind: type[M], place: str = "", /, **fields: Any) -> M:
    """Protobuf's own complaints name no field, so after one, each is tried alone."""
    try:
        return kind(**fields)
    except _COMPLAINTS:
        for name, value in fields.items():
            is_list = not isinstance(getattr(kind(), name), str | float | int | Message)
            for position, part in enumerate(value if is_list else [value]):
                try:
                    kind(**{name: [part] if is_list else part})
                except _COMPLAINTS:
                    field = f"{place}{name}[{position}]" if is_list else f"{place}{name}"
                    wanted = _WANTED[kind.DESCRIPTOR.fields_by_name[name].type]
                    raise wrong(field, part, wanted) from None
        raise


def listed(field: str, items: Iterable[T]) -> list[T]:
    if isinstance(items, str | bytes | values.Outcome) or not isinstance(items, Iterable):
        raise wrong(field, items, "a list")
    return list(items)


def checked(field: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise wrong(field, value, f"an aoisched.client.{kind.__name__}")
    return value


def unavailable(users: Iterable[str], channels: Iterable[str], place: str = "") -> dict[str, Any]:
    if not (isinstance(users, tuple) and isinstance(channels, tuple)):
        users = listed(f"{place}unavailable_user_ids", users)
        channels = listed(f"{place}unavailable_channel_ids", channels)
    return {"unavailable_user_ids": users, "unavailable_channel_ids": channels}


def restrictions(given: Iterable[values.Restriction]) -> list[pb.Restriction]:
    messages = []
    for position, each in enumerate(listed("restrictions", given)):
        place = f"restrictions[{position}]"
        checked(place, each, values.Restriction)
        ids = unavailable(each.unavailable_user_ids, each.unavailable_channel_ids, f"{place}.")
        messages.append(built(pb.Restriction, f"{place}.", epoch=each.epoch, **ids))
    return messages


def fill_report(message: pb.Report, field: str, given: values.Report) -> None:
    """In place, since protobuf copies a message that is put into another."""
    checked(field, given, values.Report)
    try:
        message.epoch = given.epoch
    except _COMPLAINTS:
        raise wrong(f"{field}.epoch", given.epoch, _WANTED[Field.TYPE_INT64]) from None
    fill_outcomes(message.outcomes, given.outcomes)
    if given.measurements:
        add_measurements(message.measurements, given.measurements)


def add_measurements(target: Any, given: Iterable[values.Measurement]) -> None:
    for position, each in enumerate(listed("measurements", given)):
        target.append(measurement(position, each))


def measurement(position: int, given: object) -> pb.Measurement:
    place = f"measurements[{position}]"
    return built(pb.Measurement, f"{place}.", **vars(checked(place, given, values.Measurement)))


def fill_outcomes(target: Any, given: Iterable[values.Outcome]) -> None:
    """The server would see only that a result is missing, so a wrong value is named here."""
    if not add_outcomes(target, outcomes := values.copied_outcomes(given)):
        for position, (outcome, added) in enumerate(zip(outcomes, target, strict=True)):
            if added.result == pb.RESULT_UNSPECIFIED and outcome.delivered is not None:
                raise wrong(f"outcomes[{position}].delivered", outcome.delivered, "True or False")


def add_outcomes(target: Any, given: Iterable[values.Outcome]) -> bool:
    """False if a result or a sample's age is one that the server would refuse.

    Every transmission passes here, so nothing is worded until it is wrong.
    """
    add, is_sound = target.add, True
    for position, outcome in enumerate(given):
        user_id, channel_id, delivered = outcome
        if outcome.empty or outcome.unheard or not (delivered is True or delivered is False):
            result = _result(f"outcomes[{position}].", outcome)
            is_sound &= result != pb.RESULT_UNSPECIFIED
        else:
            result = _RESULTS[delivered]
        age = outcome.sample_age_epochs
        try:
            added = add()
            added.user_id, added.channel_id, added.result = user_id, channel_id, result
            if age:
                added.sample_age_epochs = age
                is_sound = is_sound and age > 0 and result == pb.RESULT_DELIVERED
        except _COMPLAINTS:
            place = f"outcomes[{position}]."
            for field, id in (("user_id", user_id), ("channel_id", channel_id)):
                if id is None:
                    raise wrong(place + field, id, "text") from None
            built(pb.Outcome, place, user_id=user_id, channel_id=channel_id)
            raise wrong(f"{place}sample_age_epochs", age, _WANTED[Field.TYPE_INT64]) from None
    return is_sound


def _result(place: str, outcome: values.Outcome) -> pb.Result.ValueType:
    delivered = outcome.delivered
    if outcome.empty and delivered:
        raise InvalidArgumentError(f"{place}empty is set, so delivered must be False")
    if outcome.unheard and (delivered or outcome.empty):
        raise InvalidArgumentError(f"{place}unheard is set, so delivered and empty must be False")
    if outcome.empty or outcome.unheard:
        return pb.RESULT_EMPTY if outcome.empty else pb.RESULT_UNHEARD
    # Anything but a truth value, such as None, is left to be refused by name.
    unknown = pb.RESULT_UNSPECIFIED
    return _RESULTS.get(delivered, unknown) if isinstance(delivered, Hashable) else unknown


def members(
    users: Iterable[values.User], channels: Iterable[values.Channel]
) -> Mapping[str, list[Any]]:
    return {
        field: [message(f"{field}[{n}]", member) for n, member in enumerate(listed(field, given))]
        for field, given, message in (("users", users, _user), ("channels", channels, _channel))
    }


def _user(place: str, given: object) -> pb.User:
    fields = vars(checked(place, given, values.User))
    if (target := fields["target"]) is not None:
        numbers = vars(checked(f"{place}.target", target, values.AgeTarget))
        fields = fields | {"target": built(pb.AgeTarget, f"{place}.target.", **numbers)}
    return built(pb.User, f"{place}.", **fields)


def _channel(place: str, given: object) -> pb.Channel:
    return built(pb.Channel, f"{place}.", **vars(checked(place, given, values.Channel)))


def policy(given: values.Policy) -> pb.Policy:
    return built(pb.Policy, "policy.", **vars(checked("policy", given, values.Policy)))


def access_point(given: values.AccessPoint) -> pb.AccessPoint:
    checked("access_point", given, values.AccessPoint)
    return built(
        pb.AccessPoint,
        "access_point.",
        id=given.id,
        **members(given.users, given.channels),
        policy=policy(given.policy),
        max_transmissions=given.max_transmissions,
        epoch_seconds=given.epoch_seconds,
    )
