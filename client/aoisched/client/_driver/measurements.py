"""A driver's measurements: checked while the caller can be told, and sent in the server's order.

The server keeps a channel in its place when a configuration lists it elsewhere, and it may have
refused an update. So its order of the channels need not be the caller's.
"""

import math
import reprlib
from collections.abc import Callable, Iterable, Sequence, Set

from aoisched.client import _messages as messages
from aoisched.client._errors import InvalidArgumentError
from aoisched.client._values import Measurement
from aoisched.v1 import scheduler_pb2 as pb

_MOST_SIGNAL = 1e9
_MOST_VALUES = 2**20
"""In one report, so that it fits a call."""


def add_sound(
    report: pb.Report,
    given: Iterable[Measurement],
    channel_count: int,
    is_user: Callable[[str], bool],
) -> str:
    """Adds those that the server would take. Returns the first fault, if there is one."""
    try:
        listed = messages.listed("measurements", given)
    except InvalidArgumentError as error:
        return f"{error}, so they are left out"
    faults, seen, room = [], set[str](), _MOST_VALUES
    for position, each in enumerate(listed):
        try:
            message = messages.measurement(position, each)
        except InvalidArgumentError as error:
            faults.append(str(error))
            continue
        if fault := _fault(message, seen, is_user) or _value_fault(message, channel_count, room):
            faults.append(f"measurements[{position}].{fault}")
            continue
        report.measurements.append(message)
        seen.add(message.user_id)
        room -= len(message.signal_db)
    return f"{faults[0]}, so that measurement is left out" if faults else ""


def _fault(message: pb.Measurement, seen: set[str], is_user: Callable[[str], bool]) -> str:
    if (id := message.user_id) in seen:
        return f"user_id {reprlib.repr(id)} appears twice"
    return "" if is_user(id) else f"user_id {reprlib.repr(id)} is not a user of the access point"


def _value_fault(message: pb.Measurement, channel_count: int, room: int) -> str:
    values = message.signal_db[:]
    if len(values) not in (1, channel_count or 1):
        fault = (
            f"has {len(values):,} values; it must have 1, "
            f"or one for each of the {channel_count} channels"
        )
    elif wild := [value for value in values if abs(value) > _MOST_SIGNAL]:
        fault = f"has the value {wild[0]}; it must be from -1e+09 to 1e+09, or NaN for none"
    elif len(values) > room:
        fault = f"is past the limit of {_MOST_VALUES:,} values in one report"
    else:
        return ""
    return f"signal_db of user {reprlib.repr(message.user_id)} {fault}"


def align(
    report: pb.Report, own_order: Sequence[str], server_order: Sequence[str], user_ids: Set[str]
) -> None:
    """Puts the values into the server's order, and leaves out the users that it does not have."""
    places = {} if own_order == server_order else {id: m for m, id in enumerate(own_order)}
    for position in reversed(range(len(report.measurements))):
        each = report.measurements[position]
        if each.user_id not in user_ids or not server_order:
            del report.measurements[position]
        elif places and len(values := each.signal_db) > 1:
            values[:] = [values[places[id]] if id in places else math.nan for id in server_order]
