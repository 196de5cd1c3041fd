"""An access point's status as tables."""

from collections import Counter
from collections.abc import Mapping, Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from aoisched.cli.tables import FittedTable, HeatMap
from aoisched.cli.terminal import number
from aoisched.client import Condition, Outages, Policy, Sampling, Status, UserStatus
from aoisched.client._driver.budgets import BURST
from aoisched.sim.export import NOTABLE_OUTAGE_SHARE

_BAR_WIDTH = 20
_TROUBLES = {
    Condition.NOT_ANSWERING: "not answering",
    Condition.OUTBID: "outbid",
    Condition.NOT_WORTH_SENDING: "never served",
    Condition.HELD_BY_BUDGET: "held by budget",
}
_NOTABLE_UNREPORTED_SHARE = 0.1


def policy_name(policy: Policy) -> str:
    sigma = f", σ = {policy.ucb_sigma:g}" if policy.ucb_sigma else ""
    return f"{policy.name} with {policy.estimator}{sigma}"


def cost_line(holding: float, sending: float) -> str:
    parts = f"holding {number(holding)}, transmission {number(sending)}"
    return f"average cost per epoch {number(holding + sending)} ({parts})"


def notices(status: Status) -> list[str]:
    """What a reader of the tables should know first."""
    lines = []
    if (share := status.unreported_plan_share) >= _NOTABLE_UNREPORTED_SHARE:
        lines += [
            f"{share:.0%} of the planned epochs go unreported, so their grants are wasted.",
            "If the radio has slots in which nobody can send, declare them as absences.",
        ]
    if status.losses_have_memory:
        lines.append("Losses have memory: they come in outages, which the scheduler waits out.")
        if (links := status.link_outages).share >= NOTABLE_OUTAGE_SHARE:
            lines.append(
                f"A single link is out {links.share:.0%} of the time, "
                f"in outages lasting {links.mean_length_epochs:,.0f} epochs."
            )
    if any(round(user.budget_use or 0, 2) > 1 for user in status.users):
        lines += [
            f"A budget allows a burst of {BURST:g} grants on top, so its use can pass 100%.",
            "Transmissions without a grant count too.",
        ]
    return lines


def _outage_columns(status: Status, outages: Sequence[Outages]) -> dict[str, list[str]]:
    """Without memory, what is learned of outages is only what is left of a first guess."""
    notable = [each if each.share >= NOTABLE_OUTAGE_SHARE else None for each in outages]
    if not (status.losses_have_memory and any(notable)):
        return {}
    return {
        "out": [f"{each.share:.0%}" if each else "" for each in notable],
        "lasting": [f"{each.mean_length_epochs:,.0f}" if each else "" for each in notable],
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
    """All in their order, or, if they are more than `most`, the oldest."""
    shown = list(status.users)
    if most is not None and len(shown) > most:
        shown = sorted(shown, key=lambda user: -user.age)[:most]
    columns: dict[str, Sequence[str | Text]] = {
        "user": [user.id for user in shown],
        "age": [f"{user.age:,}" for user in shown],
    }
    optional = {
        "samples": [_rhythm(user.sampling) if user.sampling else "" for user in shown],
        "delay": [_delay(user.sampling) for user in shown],
        **_outage_columns(status, [user.outages for user in shown]),
        "budget used": ["" if u.budget_use is None else f"{u.budget_use:.0%}" for u in shown],
    }
    columns |= {header: cells for header, cells in optional.items() if any(cells)}
    columns[""] = [_age_bar(user) for user in shown]
    made = FittedTable(columns, zip(*columns.values(), strict=True))
    return _with_rest(made, len(status.users) - len(shown), "younger users")


def _rhythm(sampling: Sampling) -> str:
    if sampling.periodic:
        return f"every {sampling.interval_epochs:,.1f} ± {sampling.jitter_epochs:,.1f}"
    if sampling.is_on_demand:
        return "on demand"
    return f"at random, 1 in {sampling.interval_epochs:,.1f}"


def _delay(sampling: Sampling | None) -> str:
    return f"{sampling.delay_epochs:,.0f}" if sampling and round(sampling.delay_epochs) else ""


def _age_bar(user: UserStatus) -> Text:
    match user.condition:
        case Condition.NOT_ANSWERING:
            return Text(f"does not answer: {user.miss_count:,} misses")
        case Condition.OUTBID:
            return Text("outbid: others get every grant")
        case Condition.NOT_WORTH_SENDING:
            return Text("never served: not worth sending")
        case Condition.HELD_BY_BUDGET:
            return Text("held by budget")
    bar = "▇" * min(user.age, _BAR_WIDTH) + "…" * (user.age > _BAR_WIDTH)
    return Text(bar, no_wrap=True, overflow="ellipsis")


def troubles(status: Status) -> str:
    """How many users fare badly, by cause. Empty if none does."""
    counts = Counter(user.condition for user in status.users)
    return ", ".join(f"{counts[kind]:,} {text}" for kind, text in _TROUBLES.items() if counts[kind])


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
