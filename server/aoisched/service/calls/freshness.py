"""The part of each user's status that tells how fresh it has been, and why."""

from collections.abc import Iterable

from aoisched.core.deciding.reasons import Reason, normalised
from aoisched.core.status import Status
from aoisched.v1 import scheduler_pb2 as pb

_TOTALS = {
    "epoch_count": "epochs",
    "age_sum": "age_sum",
    "late_epoch_count": "late_epochs",
    "grant_count": "grants",
    "delivery_count": "deliveries",
    "last_grant_epoch": "last_grant",
    "peak_age": "peak_age",
}
_REASONS = [reason.name.lower() for reason in Reason]


def write_freshness(status: Status, users: Iterable[pb.UserStatus]) -> None:
    totals, percentiles, states, _ = status.freshness
    followed, targets = status.ledger.followed_share, status.config.targets
    counts = totals[list(_TOTALS.values())].tolist()
    shares = (followed * normalised(status.reason_counts)).T.tolist()
    rows = zip(users, counts, percentiles.tolist(), shares, strict=True)
    for n, (user, own_counts, own_percentiles, own_shares) in enumerate(rows):
        for field, count in zip(_TOTALS, own_counts, strict=True):
            setattr(user, field, count)
        ages, recent = user.age_percentiles, user.recent_epochs
        ages.p50, ages.p90, ages.p99, ages.p999 = own_percentiles
        for field, share in zip(_REASONS, own_shares, strict=True):
            setattr(recent, field, share)
        recent.fallback = 1 - followed
        if target := targets.get(n):
            user.target.CopyFrom(pb.AgeTarget(**target._asdict()))
            user.target_state = pb.TargetState.ValueType(states.item(n))
