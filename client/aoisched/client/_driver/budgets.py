"""The promise of `max_grant_share`: in any n epochs in a row, at most share·n + 8 grants."""

import bisect
from collections.abc import Iterable
from dataclasses import dataclass

from aoisched.client._values import User

BURST = 8.0
# So that a grant which the scheduler allowed is not lost to another order of rounding.
_ONE_GRANT = 1 - 1e-9


@dataclass(slots=True)
class Bucket:
    """It holds up to 8 grants, and fills at the user's share."""

    share: float
    tick: int
    level: float = BURST

    def level_at(self, tick: int) -> float:
        return min(self.level + self.share * max(tick - self.tick, 0), BURST)

    def allows(self, tick: int) -> bool:
        return self.level_at(tick) >= _ONE_GRANT

    def spend(self, tick: int) -> None:
        self.level, self.tick = self.level_at(tick) - 1, max(tick, self.tick)


def limited(users: Iterable[User]) -> dict[str, float]:
    """The shares that limit anything."""
    return {user.id: share for user in users if 0 < (share := user.max_grant_share or 0) < 1}


class Budgets:
    """A driver's account of all that it hands out, planned or not.

    What was spent before the driver started, only the scheduler knows. So a plan may draw on a
    bucket that started full, and the fallback only on one that started empty.
    """

    def __init__(self) -> None:
        self.shares: dict[str, float] = {}
        self._buckets: dict[str, tuple[Bucket, Bucket]] = {}
        self._ahead: dict[str, list[int]] = {}
        """Grants that may yet have others put before them, since slots are asked in any order."""

    def configure(self, users: Iterable[User]) -> None:
        self.shares = shares = limited(users)
        self._buckets = {id: pair for id, pair in self._buckets.items() if id in shares}
        self._ahead = {id: ticks for id, ticks in self._ahead.items() if id in shares}
        for id, (full, empty) in self._buckets.items():
            full.share = empty.share = shares[id]

    def spent(self, tick: int) -> frozenset[str]:
        """Those to whom the fallback must give nothing."""
        return frozenset(id for id in self.shares if not self._fits(id, tick, planned=False))

    def grant(self, id: str, tick: int) -> bool:
        """False if that would break the promise. A repeat costs nothing."""
        if id in self.shares and tick not in self._ahead.get(id, ()):
            if not self._fits(id, tick, planned=True):
                return False
            bisect.insort(self._ahead.setdefault(id, []), tick)
        return True

    def settle(self, tick: int, senders: Iterable[str] = ()) -> None:
        """Enters all up to this tick, in which the `senders` transmitted, granted or not."""
        for id in self.shares.keys() & senders:
            if tick not in (ticks := self._ahead.setdefault(id, [])):
                bisect.insort(ticks, tick)
        for id, ticks in [*self._ahead.items()]:
            while ticks and ticks[0] <= tick:
                full, empty = self._buckets_of(id, ticks[0])
                full.spend(ticks[0])
                empty.spend(ticks.pop(0))
                # A grant that a plan allowed shows that the scheduler's bucket was not in debt.
                empty.level = max(empty.level, min(full.level, 0.0))
            if not ticks:
                del self._ahead[id]

    def _buckets_of(self, id: str, tick: int) -> tuple[Bucket, Bucket]:
        if (pair := self._buckets.get(id)) is None:
            share = self.shares[id]
            pair = self._buckets[id] = Bucket(share, tick), Bucket(share, tick, 0.0)
        for bucket in pair:
            bucket.tick = min(bucket.tick, tick)  # The first slot of all may have been a glitch.
        return pair

    def _fits(self, id: str, tick: int, *, planned: bool) -> bool:
        bucket = self._buckets_of(id, tick)[not planned]
        if not (ahead := self._ahead.get(id)):
            return bucket.allows(tick)
        trial = Bucket(bucket.share, bucket.tick, bucket.level)
        for each in sorted([*ahead, tick]):
            if each >= tick and not trial.allows(each):
                return False
            trial.spend(each)
        return True
