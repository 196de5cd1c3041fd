"""The promise of `max_grant_share`: in any n epochs in a row, at most share·n + 8 grants."""

from dataclasses import dataclass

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
