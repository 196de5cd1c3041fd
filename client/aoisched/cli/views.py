"""An access point's status as tables."""

from collections import Counter
from collections.abc import Mapping, Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from aoisched.cli.tables import FittedTable, HeatMap
from aoisched.cli.terminal import number
from aoisched.client import Condition, Policy, Sampling, Status, UserStatus

_BAR_WIDTH = 20
_TROUBLES = {
    Condition.NOT_ANSWERING: "not answering",
    Condition.OUTBID: "outbid",
    Condition.NOT_WORTH_SENDING: "never served",
}


def policy_name(policy: Policy) -> str:
    sigma = f", σ = {policy.ucb_sigma:g}" if policy.ucb_sigma else ""
    return f"{policy.name} with {policy.estimator}{sigma}"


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
    if rhythms := [_rhythm(user.sampling) for user in shown if user.sampling]:
        columns["samples"] = rhythms
    columns[""] = [Text(_age_bar(user)) for user in shown]
    made = FittedTable(columns, zip(*columns.values(), strict=True))
    return _with_rest(made, len(status.users) - len(shown), "younger users")


def _rhythm(sampling: Sampling) -> str:
    if sampling.periodic:
        return f"every {sampling.interval_epochs:,.1f} ± {sampling.jitter_epochs:,.1f}"
    if sampling.is_on_demand:
        return "on demand"
    return f"at random, 1 in {sampling.interval_epochs:,.1f}"


def _age_bar(user: UserStatus) -> str:
    match user.condition:
        case Condition.NOT_ANSWERING:
            return f"does not answer: {user.miss_count:,} misses"
        case Condition.OUTBID:
            return "outbid: others get every grant"
        case Condition.NOT_WORTH_SENDING:
            return "never served: not worth sending"
    return "▇" * min(user.age, _BAR_WIDTH) + "…" * (user.age > _BAR_WIDTH)


def troubles(status: Status) -> str:
    """How many users fare badly, by cause. Empty if none does."""
    counts = Counter(user.condition for user in status.users)
    return ", ".join(f"{counts[kind]:,} {text}" for kind, text in _TROUBLES.items() if counts[kind])


def heat_map(rates: Mapping[str, Mapping[str, float]], most: int | None) -> RenderableType:
    shown = dict(list(rates.items())[:most])
    title = Text("estimated success rate in percent, by user and channel", "bold")
    return _with_rest(Group(title, HeatMap(shown)), len(rates) - len(shown), "more users")


def rows_within(height: int) -> tuple[int, int]:
    """The most users and channels that a live view of so many lines can show."""
    rows = max(height - 9, 6)
    return rows - rows // 3, rows // 3


def _with_rest(shown: RenderableType, left_out: int, what: str) -> RenderableType:
    return Group(shown, Text(f"and {left_out:,} {what}", "dim")) if left_out else shown
