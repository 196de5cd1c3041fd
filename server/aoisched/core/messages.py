"""What an access point says and is told. The many small values are plain tuples, for speed."""

import hashlib
import threading
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import msgpack

Outcome = tuple[str, str, bool]
"""A user's id, a channel's id, and whether the user was heard."""

Assignment = tuple[str, str, float]
"""A user's id, a channel's id, and their index."""


Sample = tuple[str, int]
"""A user's id, and the age of the sample that it delivered, or EMPTY or UNHEARD."""

Measurement = tuple[str, Sequence[float]]
"""A user's id, and its signal's strength: one value for all channels, or one for each."""

EMPTY = -1
"""In place of a sample's age, for an answer that had nothing new."""
UNHEARD = -2
"""Likewise, for a user that was not heard and may have had nothing to send."""


class _Packers(threading.local):
    """To make a packer takes longer than to pack a report."""

    def __init__(self) -> None:
        self.pack = msgpack.Packer(buf_size=1024).pack


_packers = _Packers()


class Report(NamedTuple):
    epoch: int
    outcomes: Sequence[Outcome]
    samples: Sequence[Sample] = ()
    """The users whose result was neither a fresh sample nor a loss."""
    measurements: Sequence[Measurement] = ()

    def fingerprint(self) -> bytes:
        """The same for the same outcomes in any order. Snapshots hold it, so it is fixed."""
        facts: list[object] = [*sorted(self.outcomes), *sorted(self.samples)]
        if self.measurements:
            facts += sorted((id, array("d", values).tobytes()) for id, values in self.measurements)
        return hashlib.blake2b(_packers.pack(facts), digest_size=12).digest()


Restriction = tuple[int, Sequence[str], Sequence[str]]
"""An epoch, and the ids of the users and the channels that are unavailable in it."""


class Question(NamedTuple):
    """A request for decisions. Epoch 0 is the first epoch that is not closed."""

    epoch: int = 0
    unavailable_user_ids: Sequence[str] = ()
    unavailable_channel_ids: Sequence[str] = ()
    plan_length: int | None = None
    """A plan decides so many epochs and closes none. Otherwise one closes all before it."""
    restrictions: Sequence[Restriction] = ()


class Decision(NamedTuple):
    epoch: int
    assignments: Sequence[Assignment]


class Progress(NamedTuple):
    """A call that changed something, with its new answers: all that is needed to replay it."""

    reports: Sequence[Report]
    question: Question | None
    decisions: Sequence[Decision]
