"""An access point's status as tables."""

from collections.abc import Mapping, Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from aoisched.cli.tables import FittedTable, HeatMap
from aoisched.client import (
    AgeTarget,
    Outages,
    Sampling,
    Status,
    UserStatus,
)
from aoisched.diagnosis.round_robin import Comparison
from aoisched.diagnosis.wording import notices, number, percent, plight, rhythm, span, trouble_of
from aoisched.sim.durations import time_text
from aoisched.sim.export import NOTABLE_OUTAGE_SHARE
from aoisched.sim.targets import target_text

_BAR_WIDTH = 20


def cost_line(holding: float, sending: float) -> str:
    parts = f"holding {number(holding)}, transmission {number(sending)}"
    return f"average cost per epoch {number(holding + sending)} ({parts})"


def _outage_columns(status: Status, outages: Sequence[Outages]) -> dict[str, list[str]]:
    """Without memory, what is learned of outages is only what is left of a first guess."""
    notable = [each if each.share >= NOTABLE_OUTAGE_SHARE else None for each in outages]
    if not (status.losses_have_memory and any(notable)):
        return {}
    return {
        "out": [f"{each.share:.0%}" if each else "" for each in notable],
        "lasting": [span(each.mean_length_epochs, status) if each else "" for each in notable],
    }


def channels(
    status: Status, true_rates: Mapping[str, float] | None = None, most: int | None = None
) -> RenderableType:
    columns: dict[str, list[str]] = {
        "channel": [channel.id for channel in status.channels],
        "attempts": [f"{channel.attempt_count:,}" for channel in status.channels],
        "delivered": [f"{channel.success_count:,}" for channel in status.channels],
    }
    if any(channel.empty_count for channel in status.channels):
        columns["delivered"] = [f"{c.success_count - c.empty_count:,}" for c in status.channels]
        columns["empty"] = [f"{channel.empty_count:,}" for channel in status.channels]
    if any(channel.excused_count for channel in status.channels):
        columns["excused"] = [f"{channel.excused_count:,}" for channel in status.channels]
    columns["estimated rate"] = [f"{c.estimated_success_rate:.3f}" for c in status.channels]
    if true_rates:
        columns["true rate"] = [
            f"{true_rates.get(channel.id, 0):.3f}" for channel in status.channels
        ]
    columns |= _outage_columns(status, [channel.outages for channel in status.channels])
    if prices := [number(c.price) for c in status.channels if c.price is not None]:
        columns["price"] = prices
    rows = list(zip(*columns.values(), strict=True))[:most]
    return _with_rest(FittedTable(columns, rows), len(status.channels) - len(rows), "more channels")


def users(status: Status, most: int | None) -> RenderableType:
    """The worst off come first if any has a target, or if they are more than `most`."""
    shown, has_targets = list(status.users), any(user.target for user in status.users)
    if has_targets or (most is not None and len(shown) > most):
        shown = sorted(shown, key=plight, reverse=True)[:most]
    columns: dict[str, Sequence[str | Text]] = {
        "user": [user.id for user in shown],
        "age": [
            span(user.age, status) if status.epoch_seconds else f"{user.age:,}" for user in shown
        ],
    }
    if has_targets:
        columns |= _target_columns(status, shown)
    optional = {
        "samples": [rhythm(user.sampling, status) if user.sampling else "" for user in shown],
        "delay": [_delay(user.sampling, status) for user in shown],
        **_outage_columns(status, [user.outages for user in shown]),
        "budget used": ["" if u.budget_use is None else f"{u.budget_use:.0%}" for u in shown],
    }
    columns |= {header: cells for header, cells in optional.items() if any(cells)}
    columns[""] = [_remark(user, with_bar=not has_targets) for user in shown]
    made = FittedTable(columns, zip(*columns.values(), strict=True))
    rest = "users that fare better" if has_targets else "younger users"
    return _with_rest(made, len(status.users) - len(shown), rest)


def target_cell(target: AgeTarget | None, epoch_seconds: float) -> Text:
    return Text(target_text(target, epoch_seconds, "\n") if target else "")


def _target_columns(status: Status, shown: Sequence[UserStatus]) -> dict[str, Sequence[str | Text]]:
    seconds = status.epoch_seconds
    columns: dict[str, Sequence[str | Text]] = {
        "mean": [time_text(user.mean_age, seconds) if user.epoch_count else "" for user in shown],
        "late": [percent(u.late_share) if u.target and u.target.late_share else "" for u in shown],
        "target": [target_cell(user.target, seconds) for user in shown],
    }
    return {header: cells for header, cells in columns.items() if any(cells)}


def _delay(sampling: Sampling | None, status: Status) -> str:
    return span(sampling.delay_epochs, status) if sampling and round(sampling.delay_epochs) else ""


def _remark(user: UserStatus, *, with_bar: bool) -> Text:
    if (trouble := trouble_of(user)) or not with_bar:
        return Text(trouble or user.target_state or "")
    bar = "▇" * min(user.age, _BAR_WIDTH) + "…" * (user.age > _BAR_WIDTH)
    return Text(bar, no_wrap=True, overflow="ellipsis")


def heat_map(rates: Mapping[str, Mapping[str, float]], most: int | None) -> RenderableType:
    shown = dict(list(rates.items())[:most])
    title = Text("estimated success rate in percent, by user and channel", "bold")
    return _with_rest(Group(title, HeatMap(shown)), len(rates) - len(shown), "more users")


def rows_within(height: int, status: Status | None = None) -> tuple[int, int]:
    """The most users and channels that a live view of so many lines can show."""
    rows = max(height - 9 - (len(notices(status)) if status else 0), 6)
    return rows - rows // 3, rows // 3


def against_round_robin(found: Comparison, title: str) -> RenderableType:
    table = FittedTable(["", "scheduler", "round robin", "ratio"], found.rows())
    return Group(Text(title, "bold"), table, found.verdict, *found.caveats)


def _with_rest(shown: RenderableType, left_out: int, what: str) -> RenderableType:
    return Group(shown, Text(f"and {left_out:,} {what}", "dim")) if left_out else shown
