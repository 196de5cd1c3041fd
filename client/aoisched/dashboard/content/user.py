"""One user: the distribution of its age, and why it is old."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from aoisched.client import AgeBucket, Condition, Status, UserStatus
from aoisched.dashboard.content.access_point import STATE_LOOKS, outages
from aoisched.dashboard.content.cells import Cell, Table, Tile, duration, figure
from aoisched.diagnosis import wording
from aoisched.sim.targets import target_text

Chart = dict[str, Any]
"""The options of an ECharts chart. They hold no id."""

_INK, _BLUE = "#1c2733", "#2563a8"
_ADVICE = {
    Condition.NOT_ANSWERING: "It is dead, asleep or out of range, so it is seldom tried.",
    Condition.OUTBID: "Lengthen or raise its cost table, or add a channel.",
    Condition.NOT_WORTH_SENDING: "No delivery saves as much as a transmission costs.",
    Condition.HELD_BY_BUDGET: "It would be served more often with a higher max_grant_share.",
}


def tiles(status: Status, user: UserStatus) -> list[Tile]:
    seconds, ages = status.epoch_seconds, user.age_percentiles
    found = [Tile("Age now", duration(user.age, seconds))]
    if user.target and user.target_state:
        wanted = target_text(user.target, seconds) + ("" if seconds else " (in epochs)")
        found.append(Tile("Target", user.target_state, wanted, STATE_LOOKS[user.target_state]))
    if not user.epoch_count:
        return found
    if user.target and user.target.max_age_epochs:
        allowed = f"of its epochs; {wording.percent(user.target.late_share)} allowed"
        found.append(Tile("Late", wording.percent(user.late_share), allowed))
    return [
        *found,
        Tile("Mean age", duration(user.mean_age, seconds), f"median {duration(ages.p50, seconds)}"),
        Tile("99% within", duration(ages.p99, seconds), f"peak {duration(user.peak_age, seconds)}"),
    ]


def explanation(status: Status, user: UserStatus) -> str:
    """The main reason for its age."""
    if cause := wording.cause_of(user):
        return f"{cause[0].upper()}{cause[1:]}. {_ADVICE.get(user.condition, '')}".strip()
    shares = asdict(user.recent_epochs)
    if not any(shares.values()):
        return "No epoch has been decided for it yet."
    granted = f"It had a grant in {wording.percent(shares.pop('granted'))} of the recent epochs."
    if not any(shares.values()):
        return granted
    _, meaning = wording.REASONS[max(shares, key=shares.__getitem__)]
    return f"{granted} The commonest reason for none: {meaning}."


def reasons(user: UserStatus) -> Table:
    shares = asdict(user.recent_epochs)
    rows = [
        [
            Cell(text=name.capitalize()),
            figure(f"{shares[field]:.0%}"),
            Cell(bar=shares[field]),
            Cell(text=meaning, look="muted wraps"),
        ]
        for field, (name, meaning) in wording.REASONS.items()
    ]
    return Table([Cell(text="Recent epochs"), figure("Share"), Cell(), Cell()], rows)


def facts(status: Status, user: UserStatus) -> Table:
    ago = duration(status.epoch - user.last_grant_epoch, status.epoch_seconds)
    unit = " (in epochs)" * (not status.epoch_seconds)
    known = {
        "Grants": f"{user.grant_count:,}",
        "Deliveries": f"{user.delivery_count:,}",
        "Last grant": f"{ago} ago" if user.last_grant_epoch else "never",
        "Misses since it was last heard": f"{user.miss_count:,}",
        "In outages": outages(user.outages, status),
        "Budget used": "" if user.budget_use is None else f"{user.budget_use:.0%}",
        f"Takes samples{unit}": wording.rhythm(user.sampling, status) if user.sampling else "",
    }
    return Table((), [[Cell(text=what), figure(text)] for what, text in known.items() if text])


def distribution(status: Status, user: UserStatus, histogram: Sequence[AgeBucket]) -> Chart:
    """The share of epochs at each age. A wide bucket is spread evenly over its ages."""
    unit, scale = _unit(status, user)
    total, below, points = sum(count for _, count in histogram) or 1, 0, []
    for highest, count in histogram:
        highest = min(highest, user.peak_age)
        height = 100 * count / total / max(highest - below, 1)
        points += [[(below + 0.5) * scale, height], [(highest + 0.5) * scale, height]]
        below = highest
    series = {"data": points, "areaStyle": {"color": _BLUE, "opacity": 0.25}}
    return _chart(
        status, user, unit, {"type": "value", "name": "% of epochs at each age"}, [series]
    )


def tail(status: Status, user: UserStatus, histogram: Sequence[AgeBucket]) -> Chart:
    """The share of epochs above each age. A deadline is met if the curve passes below its mark."""
    unit, scale = _unit(status, user)
    total = older = sum(count for _, count in histogram)
    points = [[0.0, 100.0]]
    for highest, count in histogram:
        if older := older - count:
            points.append([highest * scale, 100 * older / total])
    series: list[Chart] = [{"data": points, "symbol": "circle", "symbolSize": 5}]
    if user.target and user.target.max_age_epochs:
        mark = [user.target.max_age_epochs * scale, 100 * user.target.late_share]
        place = {"position": "right", "offset": [0, -9]}  # Clear of the axis, on which it may lie.
        label = {"show": True, "formatter": "allowed", "color": _INK, **place}
        look = {"symbol": "diamond", "symbolSize": 14, "color": _INK, "label": label}
        series.append({"type": "scatter", "data": [mark], **look})
    axis = {"type": "log", "max": 100, "name": "% of epochs that are older"}
    return _chart(status, user, unit, axis, series)


def _unit(status: Status, user: UserStatus) -> tuple[str, float]:
    """Of the age axis: its name, and the length of an epoch in it."""
    if not status.epoch_seconds:
        return "epochs", 1
    is_short = user.peak_age * status.epoch_seconds < 2
    return ("ms", 1_000 * status.epoch_seconds) if is_short else ("s", status.epoch_seconds)


def _chart(status: Status, user: UserStatus, unit: str, axis: Chart, series: list[Chart]) -> Chart:
    _, scale = _unit(status, user)
    limits = {}
    if target := user.target:
        limits = {"deadline": target.max_age_epochs, "highest mean": target.mean_age_epochs}
    lines = [{"name": name, "xAxis": age * scale} for name, age in limits.items() if age]
    curve = {"type": "line", "symbol": "none", "color": _BLUE} | series[0]
    curve["markLine"] = {
        "symbol": "none",
        "label": {"formatter": "{b}", "color": _INK, "position": "end", "align": "left"},
        "lineStyle": {"color": _INK},
        "data": lines,
    }
    # The axis must reach a limit that no age has come near, unless that would crush the curve.
    reach = [[age * scale, None] for age in limits.values() if 0 < age < 4 * user.peak_age]
    return {
        "animation": False,
        "grid": {"left": 56, "right": 72, "top": 48, "bottom": 48},
        "xAxis": {
            "type": "value",
            "name": f"age in {unit}",
            "nameLocation": "middle",
            "nameGap": 28,
        },
        "yAxis": axis | {"nameTextStyle": {"align": "left"}, "nameGap": 28},
        "series": [curve, *series[1:], {"type": "scatter", "data": reach}],
    }
