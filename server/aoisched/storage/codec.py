"""The bytes of snapshots and journal entries: a CRC-32, then MessagePack.

An entry is a list that begins with its kind:

    ["epoch", report, question, decision]     any of which may be nil
    ["change", users, channels, remove_user_ids, remove_channel_ids, policy, request_id]

A snapshot is a map of "config" and "state". An array is an extension whose code gives the type of
its little-endian elements, and whose data begins with the number and sizes of its dimensions.
"""

import struct
import zlib
from typing import Any

import msgpack
import numpy as np

from aoisched.core.access_point import AccessPoint
from aoisched.core.config import Change, Channel, Config, PolicyChoice, User
from aoisched.core.costs import CostTables
from aoisched.core.messages import Decision, Progress, Question, Report

Fact = Progress | Change

_ELEMENT_TYPES = {1: np.dtype("<f8"), 2: np.dtype("<i8")}
_CODES = {dtype.kind: code for code, dtype in _ELEMENT_TYPES.items()}


def encode_fact(fact: Fact) -> bytes:
    if isinstance(fact, Progress):
        return _packed(("epoch", *fact))
    users = [(user.id, np.asarray(user.holding_costs, dtype=np.float64)) for user in fact.users]
    removed = fact.remove_user_ids, fact.remove_channel_ids
    return _packed(("change", users, fact.channels, *removed, fact.policy, fact.request_id))


def decode_fact(data: bytes) -> Fact:
    match _unpacked(data):
        case ("epoch", report, question, decision):
            return Progress(
                report and Report(*report),
                question and Question(*question),
                decision and Decision(*decision),
            )
        case ("change", users, channels, remove_user_ids, remove_channel_ids, policy, request_id):
            return Change(
                [User(*user) for user in users],
                [Channel(*channel) for channel in channels],
                remove_user_ids,
                remove_channel_ids,
                policy and PolicyChoice(*policy),
                request_id,
            )
    raise ValueError("a journal entry is of an unknown kind")


def encode_snapshot(access_point: AccessPoint) -> bytes:
    config = access_point.config
    fields = {
        "id": config.id,
        "user_ids": config.user_ids,
        "holding_costs": config.tables.costs,
        "table_lengths": config.tables.lengths,
        "channels": config.channels,
        "policy": config.policy,
    }
    return _packed({"config": fields, "state": access_point.state()})


def decode_snapshot(data: bytes) -> AccessPoint:
    snapshot = _unpacked(data)
    fields = snapshot["config"]
    config = Config(
        fields["id"],
        fields["user_ids"],
        CostTables(fields["holding_costs"], fields["table_lengths"]),
        [Channel(*channel) for channel in fields["channels"]],
        PolicyChoice(*fields["policy"]),
    )
    access_point = AccessPoint(config)
    access_point.restore(snapshot["state"])
    return access_point


def _packed(value: object) -> bytes:
    body: bytes = msgpack.packb(value, default=_from_array)
    return zlib.crc32(body).to_bytes(4) + body


def _unpacked(data: bytes) -> Any:
    body = memoryview(data)[4:]
    if zlib.crc32(body).to_bytes(4) != data[:4]:
        raise ValueError("a checksum does not match")
    return msgpack.unpackb(body, ext_hook=_to_array, use_list=False)


def _from_array(array: np.ndarray) -> Any:
    code = _CODES[array.dtype.kind]
    header = struct.pack(f"<B{array.ndim}I", array.ndim, *array.shape)
    return msgpack.ExtType(code, header + array.astype(_ELEMENT_TYPES[code], copy=False).tobytes())


def _to_array(code: int, data: bytes) -> np.ndarray:
    shape = struct.unpack_from(f"<{data[0]}I", data, 1)
    stored = np.frombuffer(data, _ELEMENT_TYPES[code], offset=1 + 4 * len(shape))
    return stored.reshape(shape).astype(stored.dtype.newbyteorder("="))
