"""Parses a request, unless it has so many elements that parsing alone would be a burden.

An empty element takes 2 bytes on the wire and some 50 in memory, so 16 MiB of them would claim
400 MB, and stall every thread while they were parsed.
"""

from typing import Any, TypeVar

from google.protobuf.message import DecodeError, Message

from aoisched.core import limits
from aoisched.core.errors import InvalidError, LimitError

MAX_REQUEST_BYTES = 16 << 20
LARGE_REQUEST_BYTES = 128 << 10

_MOST_ELEMENTS = {
    "users": limits.MAX_USERS,
    "remove_user_ids": limits.MAX_USERS,
    "unavailable_user_ids": limits.MAX_USERS,
    "channels": limits.MAX_CHANNELS,
    "remove_channel_ids": limits.MAX_CHANNELS,
    "unavailable_channel_ids": limits.MAX_CHANNELS,
    "outcomes": limits.MAX_CHANNELS,
    "measurements": limits.MAX_USERS,
    "reports": limits.MAX_PLAN_REPORTS,
    "restrictions": limits.MAX_PLAN_EPOCHS,
}
_NESTED_MESSAGES = ("access_point", "report")
_REPEATED_NESTED_MESSAGES = ("reports", "restrictions")
_MOST_FIELDS = 3 * limits.MAX_USERS
_MOST_PLAN_ELEMENTS = limits.MAX_PLAN_EPOCHS * (limits.MAX_CHANNELS + 4)
_FIXED_SIZES = {1: 8, 5: 4}

_Request = TypeVar("_Request", bound=Message)


def parse(kind: type[_Request], data: bytes) -> _Request:
    try:
        if len(data) > LARGE_REQUEST_BYTES:
            _count_elements(kind.DESCRIPTOR, memoryview(data), {})
        return kind.FromString(data)
    except (DecodeError, KeyError):
        raise InvalidError(f"the request is not a valid {kind.DESCRIPTOR.name}") from None


def check_count(field: str, count: int) -> None:
    limits.check_limit(field, count, _MOST_ELEMENTS[field])


def _count_elements(descriptor: Any, data: memoryview, counts: dict[str, int]) -> None:
    """Walks the message's fields without building them, and stops at the first limit."""
    at = 0
    while at < len(data):
        tag, at = _varint(data, at)
        field = descriptor.fields_by_number.get(tag >> 3)
        name = field.name if field else "unknown"
        for key, limit in ((name, _MOST_ELEMENTS.get(name)), ("fields", _MOST_FIELDS)):
            counts[key] = counts.get(key, 0) + 1
            if limit is not None and counts[key] > limit:
                raise LimitError(f"{key}: the request has more than the limit of {limit:,}")
        if tag & 7 == 0:
            at = _varint(data, at)[1]
        elif tag & 7 == 2:
            size, at = _varint(data, at)
            if field and field.message_type and name in _NESTED_MESSAGES:
                _count_elements(field.message_type, data[at : at + size], counts)
            elif field and field.message_type and name in _REPEATED_NESTED_MESSAGES:
                own: dict[str, int] = {}
                _count_elements(field.message_type, data[at : at + size], own)
                counts["nested"] = total = counts.get("nested", 0) + own.get("fields", 0)
                limits.check_limit(
                    "outcomes, measurements and ids in one plan", total, _MOST_PLAN_ELEMENTS
                )
            at += size
        else:
            at += _FIXED_SIZES[tag & 7]


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for count, byte in enumerate(data[at : at + 10]):
        value |= (byte & 0x7F) << (7 * count)
        if byte < 0x80:
            return value, at + count + 1
    raise DecodeError
