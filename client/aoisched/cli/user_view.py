"""One user's status in full: how fresh it has been, and why it is old."""

from dataclasses import asdict
from functools import partial

from rich.console import Group, RenderableType
from rich.text import Text

from aoisched.cli.tables import FittedTable
from aoisched.client import Status, UserStatus
from aoisched.diagnosis import wording
from aoisched.sim.durations import time_text
from aoisched.sim.files import plain
from aoisched.sim.targets import target_text
from aoisched.sim.traces.cells import counted


def user_view(access_point_id: str, status: Status, user: UserStatus) -> RenderableType:
    time = partial(time_text, epoch_seconds=status.epoch_seconds)
    unit = "" if status.epoch_seconds else " (times are in epochs)"
    lines = [f"age {time(user.age)}{unit}"]
    if user.target and user.target_state:
        wanted = target_text(user.target, status.epoch_seconds)
        lines.append(f"target {wanted}: {wording.TARGET_STATES[user.target_state]}")
    if user.last_grant_epoch:
        ago = time(status.epoch - user.last_grant_epoch)
        lines.append(f"last grant in epoch {user.last_grant_epoch:,}, {ago} ago")
    else:
        lines.append("no grant has been reported")
    if user.budget_use is not None:
        lines.append(f"{user.budget_use:.0%} of its budget used")
    if user.epoch_count:
        lines += ["", *_history(user, status.epoch_seconds)]
    title = f"{user.id} of {access_point_id}: {wording.trouble_of(user) or 'served'}"
    return Group(Text(plain(title), "bold"), *map(Text, lines), "", _recent_epochs(user))


def _history(user: UserStatus, epoch_seconds: float) -> list[str]:
    time, ages = partial(time_text, epoch_seconds=epoch_seconds), user.age_percentiles
    span = counted(user.epoch_count, "epoch") + f" ({time(user.epoch_count)})" * bool(epoch_seconds)
    lines = [
        f"in {span}: {counted(user.grant_count, 'grant')}, {user.delivery_count:,} delivered",
        f"mean age {time(user.mean_age)}, peak {time(user.peak_age)}",
        f"median {time(ages.p50)}; 90% within {time(ages.p90)}, 99% within {time(ages.p99)}, "
        f"99.9% within {time(ages.p999)}",
    ]
    if user.target and user.target.max_age_epochs:
        shares = map(wording.percent, (user.late_share, user.target.late_share))
        late = counted(user.late_epoch_count, "epoch")
        lines.append(f"late in {late}: " + "{}, where {} is allowed".format(*shares))
    return lines


def _recent_epochs(user: UserStatus) -> RenderableType:
    shares = asdict(user.recent_epochs)
    if not any(shares.values()):
        return "No epoch has been decided for it yet."
    rows: list[list[str | Text]] = [
        [name, f"{shares[field]:.0%}", Text(meaning if round(shares[field], 2) else "")]
        for field, (name, meaning) in wording.REASONS.items()
    ]
    return FittedTable(["recent epochs", "share", ""], rows)
