"""The bytes of snapshots and journal entries: a CRC-32, the length of a MessagePack value, that
value, and then the little-endian elements of its arrays.

An entry is a list that begins with its kind:

    ["call", reports, question, decisions]     the question may be nil
    ["change", users, channels, remove_user_ids, remove_channel_ids, policy, request_id, limit,
     epoch_seconds]

A snapshot is a map of "config" and "parts". An array stands in the value as an extension, whose
code gives the type of its elements and whose data gives its shape. Integers are stored in the
narrowest type that holds them, and read back with 64 bits.
"""

import math
import zlib
from typing import Any

import msgpack
import numpy as np

from aoisched.core.access_point import AccessPoint
from aoisched.core.messages import Decision, Progress, Question, Report
from aoisched.core.network.config import AgeTarget, Change, Channel, Config, PolicyChoice, User
from aoisched.core.network.costs import CostTables
from aoisched.storage import migrations

Fact = Progress | Change

_ELEMENT_TYPES = dict(enumerate(map(np.dtype, ("<f8", "<i8", "<u1", "<u2", "<u4")), start=1))
_FLOAT, _INTEGER = 1, 2
_PIECE = 64 << 10


def encode_fact(fact: Fact) -> bytes:
    if isinstance(fact, Progress):
        return _packed(("call", *fact))
    users = [(id, np.asarray(costs, dtype=np.float64), *rest) for id, costs, *rest in fact.users]
    removed = fact.remove_user_ids, fact.remove_channel_ids
    rest = fact.policy, fact.request_id, fact.max_transmissions, fact.epoch_seconds
    return _packed(("change", users, fact.channels, *removed, *rest))


def decode_fact(data: bytes) -> Fact:
    value = _unpacked(data)
    match migrations.entry_from_1(*value[1:]) if value[0] == "epoch" else value:
        case ("call", reports, question, decisions):
            return Progress(
                [Report(*report) for report in reports],
                question and Question(*question),
                [Decision(*decision) for decision in decisions],
            )
        case ("change", users, channels, remove_user_ids, remove_channel_ids, policy, *rest):
            return Change(
                [_user(*user) for user in users],
                [Channel(*channel) for channel in channels],
                remove_user_ids,
                remove_channel_ids,
                policy and PolicyChoice(*policy),
                *rest,
            )
    raise ValueError("a journal entry is of an unknown kind")


def _user(id: str, costs: np.ndarray, share: float = 0.0, target: Any = None) -> User:
    return User(id, costs, share, target and AgeTarget(*target))


def encode_snapshot(access_point: AccessPoint) -> bytes:
    config = access_point.config
    fields = {
        "id": config.id,
        "user_ids": config.user_ids,
        "holding_costs": config.tables.costs,
        "table_lengths": config.tables.lengths,
        "channels": config.channels,
        "policy": config.policy,
        "max_transmissions": config.max_transmissions,
        "max_grant_shares": config.max_grant_shares,
        "targets": list(config.targets.items()),
        "costless": config.costless,
        "epoch_seconds": config.epoch_seconds,
    }
    return _packed({"config": fields, "parts": access_point.state()})


def decode_snapshot(data: bytes) -> AccessPoint:
    snapshot = _unpacked(data)
    fields = snapshot["config"]
    config = Config(
        fields["id"],
        fields["user_ids"],
        CostTables(fields["holding_costs"], fields["table_lengths"]),
        [Channel(*channel) for channel in fields["channels"]],
        PolicyChoice(*fields["policy"]),
        fields.get("max_transmissions", 0),
        fields.get("max_grant_shares"),
        {n: AgeTarget(*target) for n, target in fields.get("targets", ())},
        fields.get("costless", ()),
        fields.get("epoch_seconds", 0.0),
    )
    access_point = AccessPoint(config)
    access_point.restore(migrations.state(snapshot, access_point))
    return access_point


def _code_for(array: np.ndarray) -> int:
    if array.dtype.kind == "f":
        return _FLOAT
    # A negative element sets the sign bit.
    bits = int(np.bitwise_or.reduce(array, axis=None))
    return next((c for c in (3, 4, 5) if 0 <= bits < 256 ** _ELEMENT_TYPES[c].itemsize), _INTEGER)


def _packed(value: object) -> bytes:
    # Arrays stay outside, because MessagePack would hold the interpreter while it copied them.
    parts: list[bytes] = []

    def set_aside(array: np.ndarray) -> Any:
        code = _code_for(array)
        elements = np.ascontiguousarray(array, _ELEMENT_TYPES[code]).reshape(-1).view(np.uint8)
        parts.extend(elements[at : at + _PIECE].tobytes() for at in range(0, len(elements), _PIECE))
        return msgpack.ExtType(code, msgpack.packb(array.shape, buf_size=64))

    head: bytes = msgpack.packb(value, default=set_aside, buf_size=1024)
    parts.insert(0, len(head).to_bytes(4) + head)
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([checksum.to_bytes(4), *parts])


def _unpacked(data: bytes) -> Any:
    view = memoryview(data)
    if len(data) < 8 or zlib.crc32(view[4:]).to_bytes(4) != data[:4]:
        raise ValueError("a checksum does not match")
    at = 8 + int.from_bytes(data[4:8])

    def next_array(code: int, packed_shape: bytes) -> np.ndarray:
        nonlocal at
        shape = msgpack.unpackb(packed_shape)
        stored = np.frombuffer(data, _ELEMENT_TYPES[code], math.prod(shape), at)
        at += stored.nbytes
        return stored.reshape(shape).astype(np.float64 if code == _FLOAT else np.int64)

    return msgpack.unpackb(view[8:at], ext_hook=next_array, use_list=False)
