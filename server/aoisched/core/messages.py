"""What an access point says and is told. The many small values are plain tuples, for speed."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import msgpack

Outcome = tuple[str, str, bool]
"""A user's id, a channel's id, and whether the update was delivered."""

Assignment = tuple[str, str, float]
"""A user's id, a channel's id, and their index."""


class Report(NamedTuple):
    epoch: int
    outcomes: Sequence[Outcome]

    def fingerprint(self) -> bytes:
        """The same for the same outcomes in any order. Snapshots hold it, so it is fixed."""
        return hashlib.blake2b(
            msgpack.packb(sorted(self.outcomes), buf_size=1024), digest_size=12
        ).digest()


class Question(NamedTuple):
    """A request for a decision. Epoch 0 is the first epoch that is not closed."""

    epoch: int = 0
    unavailable_user_ids: Sequence[str] = ()
    unavailable_channel_ids: Sequence[str] = ()


class Decision(NamedTuple):
    epoch: int
    assignments: Sequence[Assignment]


class Progress(NamedTuple):
    """A call that changed something, with its new answers: all that is needed to replay it."""

    reports: Sequence[Report]
    question: Question | None
    decisions: Sequence[Decision]
