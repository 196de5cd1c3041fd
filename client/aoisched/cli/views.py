"""An access point's status as tables."""

from collections import Counter
from collections.abc import Mapping, Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from aoisched.cli.tables import FittedTable, HeatMap
from aoisched.cli.terminal import number
from aoisched.client import (
    AgeTarget,
    Condition,
    Outages,
    Policy,
    Sampling,
    Status,
    TargetState,
    UserStatus,
)
from aoisched.client._driver.budgets import BURST
from aoisched.sim.durations import time_text
from aoisched.sim.export import NOTABLE_OUTAGE_SHARE
from aoisched.sim.targets import target_text, target_use

_BAR_WIDTH = 20
_TROUBLES = {
    Condition.NOT_ANSWERING: "not answering",
    Condition.OUTBID: "outbid",
    Condition.NOT_WORTH_SENDING: "never served",
    Condition.HELD_BY_BUDGET: "held by budget",
}
_NOTABLE_UNREPORTED_SHARE = 0.1
_LEAST_FOLLOWED_SHARE = 0.9
# A user that sleeps on a short cycle is mostly unavailable too, but it stays young.
_BARRED_SHARE, _BARRED_AGE = 0.9, 250


def policy_name(policy: Policy) -> str:
    sigma = f", σ = {policy.ucb_sigma:g}" if policy.ucb_sigma else ""
    return f"{policy.name} with {policy.estimator}{sigma}"


def percent(share: float) -> str:
    """With enough digits for a share as small as 0.001%."""
    return f"{100 * share:.3g}%"


def cost_line(holding: float, sending: float) -> str:
    parts = f"holding {number(holding)}, transmission {number(sending)}"
    return f"average cost per epoch {number(holding + sending)} ({parts})"


def notices(status: Status) -> list[str]:
    """What a reader of the tables should know first."""
    lines = []
    if radio_trouble(status):
        lines += [
            f"The radio did what was decided in {status.followed_share:.0%} of the recent epochs.",
            "It is probably on its fallback because plans come late; see its driver's error.",
        ]
    if (share := status.unreported_plan_share) >= _NOTABLE_UNREPORTED_SHARE:
        lines += [
            f"{share:.0%} of the planned epochs go unreported, so their grants are wasted.",
            "If the radio has slots in which nobody can send, declare them as absences.",
        ]
    if (gain := status.measurement_gain) is not None:
        lines.append(
            f"Signal strengths remove {gain:.0%} of the uncertainty about recent outcomes."
        )
    if status.losses_have_memory:
        lines.append("Losses have memory: they come in outages, which the scheduler waits out.")
        if (links := status.link_outages).share >= NOTABLE_OUTAGE_SHARE:
            lines.append(
                f"A single link is out {links.share:.0%} of the time, "
                f"in outages lasting {_span(links.mean_length_epochs, status)}"
                + ("." if status.epoch_seconds else " epochs.")
            )
    if any(round(user.budget_use or 0, 2) > 1 for user in status.users):
        lines += [
            f"A budget allows a burst of {BURST:g} grants on top, so its use can pass 100%.",
            "Transmissions without a grant count too.",
        ]
    return lines


def _span(epochs: float, status: Status, digits: int = 0) -> str:
    seconds = status.epoch_seconds
    return time_text(epochs, seconds) if seconds else f"{epochs:,.{digits}f}"


def _outage_columns(status: Status, outages: Sequence[Outages]) -> dict[str, list[str]]:
    """Without memory, what is learned of outages is only what is left of a first guess."""
    notable = [each if each.share >= NOTABLE_OUTAGE_SHARE else None for each in outages]
    if not (status.losses_have_memory and any(notable)):
        return {}
    return {
        "out": [f"{each.share:.0%}" if each else "" for each in notable],
        "lasting": [_span(each.mean_length_epochs, status) if each else "" for each in notable],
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
        shown = sorted(shown, key=_plight, reverse=True)[:most]
    columns: dict[str, Sequence[str | Text]] = {
        "user": [user.id for user in shown],
        "age": [
            _span(user.age, status) if status.epoch_seconds else f"{user.age:,}" for user in shown
        ],
    }
    if has_targets:
        columns |= _target_columns(status, shown)
    optional = {
        "samples": [_rhythm(user.sampling, status) if user.sampling else "" for user in shown],
        "delay": [_delay(user.sampling, status) for user in shown],
        **_outage_columns(status, [user.outages for user in shown]),
        "budget used": ["" if u.budget_use is None else f"{u.budget_use:.0%}" for u in shown],
    }
    columns |= {header: cells for header, cells in optional.items() if any(cells)}
    columns[""] = [_remark(user, with_bar=not has_targets) for user in shown]
    made = FittedTable(columns, zip(*columns.values(), strict=True))
    rest = "users that fare better" if has_targets else "younger users"
    return _with_rest(made, len(status.users) - len(shown), rest)


def _plight(user: UserStatus) -> tuple[bool, float, int]:
    use = target_use(user.target, user.late_share, user.mean_age) if user.target else -1
    return user.target_state == TargetState.MISSED, use, user.age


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


def _rhythm(sampling: Sampling, status: Status) -> str:
    interval = _span(sampling.interval_epochs, status, 1)
    if sampling.periodic:
        return f"every {interval} ± {_span(sampling.jitter_epochs, status, 1)}"
    return "on demand" if sampling.is_on_demand else f"at random, 1 in {interval}"


def _delay(sampling: Sampling | None, status: Status) -> str:
    return _span(sampling.delay_epochs, status) if sampling and round(sampling.delay_epochs) else ""


def _is_barred(user: UserStatus) -> bool:
    """No condition names it, since it is the access point's own choice."""
    recent = user.recent_epochs
    is_mostly = recent.unavailable > _BARRED_SHARE * (1 - recent.fallback)
    is_old = user.age > _BARRED_AGE and user.target_state != TargetState.MET
    return user.condition == Condition.SERVED and is_mostly and is_old


def trouble_of(user: UserStatus) -> str:
    """Empty if it fares well."""
    causes = {
        Condition.NOT_ANSWERING: f"does not answer: {user.miss_count:,} misses",
        Condition.OUTBID: "outbid: others get every grant",
        Condition.NOT_WORTH_SENDING: "never served: not worth sending",
        Condition.HELD_BY_BUDGET: "held by budget",
    }
    cause = "listed as unavailable" if _is_barred(user) else causes.get(user.condition, "")
    is_missed = user.target_state == TargetState.MISSED
    return "; ".join(filter(None, ["target MISSED" * is_missed, cause]))


def _remark(user: UserStatus, *, with_bar: bool) -> Text:
    if (trouble := trouble_of(user)) or not with_bar:
        return Text(trouble or user.target_state or "")
    bar = "▇" * min(user.age, _BAR_WIDTH) + "…" * (user.age > _BAR_WIDTH)
    return Text(bar, no_wrap=True, overflow="ellipsis")


def missed_count(status: Status) -> int:
    return sum(user.target_state == TargetState.MISSED for user in status.users)


def troubles(status: Status) -> str:
    """How many users fare badly, by cause. Empty if none does."""
    conditions = Counter(user.condition for user in status.users)
    counts = {
        "off target": missed_count(status),
        **{text: conditions[kind] for kind, text in _TROUBLES.items()},
        "unavailable": sum(map(_is_barred, status.users)),
    }
    return ", ".join(f"{count:,} {text}" for text, count in counts.items() if count)


def radio_trouble(status: Status) -> str:
    share = status.followed_share
    return f"follows {share:.0%} of its plans" if share < _LEAST_FOLLOWED_SHARE else ""


def heat_map(rates: Mapping[str, Mapping[str, float]], most: int | None) -> RenderableType:
    shown = dict(list(rates.items())[:most])
    title = Text("estimated success rate in percent, by user and channel", "bold")
    return _with_rest(Group(title, HeatMap(shown)), len(rates) - len(shown), "more users")


def rows_within(height: int, status: Status | None = None) -> tuple[int, int]:
    """The most users and channels that a live view of so many lines can show."""
    rows = max(height - 9 - (len(notices(status)) if status else 0), 6)
    return rows - rows // 3, rows // 3


def _with_rest(shown: RenderableType, left_out: int, what: str) -> RenderableType:
    return Group(shown, Text(f"and {left_out:,} {what}", "dim")) if left_out else shown
