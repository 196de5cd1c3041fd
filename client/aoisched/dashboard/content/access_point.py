"""One access point: its headline figures, its users, its channels and its links."""

from collections.abc import Mapping, Sequence

from aoisched.client import Condition, Outages, Status, Summary, TargetState, UserStatus
from aoisched.dashboard.content import cells
from aoisched.dashboard.content.cells import BAD, GOOD, WARNING, Cell, Table, Tile, figure
from aoisched.diagnosis import wording
from aoisched.diagnosis.round_robin import Comparison
from aoisched.sim.durations import time_text
from aoisched.sim.export import NOTABLE_OUTAGE_SHARE
from aoisched.sim.files import plain
from aoisched.sim.targets import target_text
from aoisched.sim.traces.cells import counted

STATE_LOOKS = {TargetState.MET: GOOD, TargetState.MISSED: BAD, TargetState.UNDECIDED: "undecided"}
_LIMIT_ON_BAR = 2 / 3
"""Where `style.css` draws the line of a limit."""


def subtitle(status: Status) -> str:
    length = f" of {time_text(1, status.epoch_seconds)}" if status.epoch_seconds else ""
    parts = (
        counted(len(status.users), "user"),
        counted(len(status.channels), "channel"),
        wording.policy_name(status.policy),
        f"{counted(status.epoch_count, 'epoch')}{length} closed",
    )
    return " · ".join(parts)


def tiles(status: Status, estimate: Comparison | None) -> list[Tile]:
    summary = Summary.of("", status)
    targets, missed = summary.target_count, summary.missed_target_count
    troubled = sum(map(_is_in_trouble, status.users))
    is_astray = wording.radio_trouble(status.followed_share)
    return [
        Tile("Targets missed", f"{missed:,}", f"of {targets:,}", BAD if missed else GOOD)
        if targets
        else Tile("Targets missed", "–", "no user has a target"),
        Tile("Cost", cells.cost(status.recent_cost), "per epoch, recently"),
        _against_round_robin(estimate),
        Tile(
            "Plans followed",
            f"{status.followed_share:.0%}",
            "of the recent epochs",
            WARNING if is_astray else GOOD,
        ),
        Tile(
            "Users not served",
            f"{troubled:,}",
            ", ".join(wording.conditions(summary)) or f"of {len(status.users):,}",
            WARNING if troubled else GOOD,
        ),
    ]


def _against_round_robin(estimate: Comparison | None) -> Tile:
    if estimate and estimate.target_count:
        missed = estimate.round_robin.missed_target_count
        return Tile(
            "Round robin would miss", f"{missed:,}", f"of {estimate.target_count:,}, by an estimate"
        )
    if estimate and estimate.cost_ratio is not None:
        return Tile(
            "Against round robin", f"{estimate.cost_ratio:.2f}×", "its cost, by an estimate"
        )
    return Tile("Against round robin", "–", "no estimate yet")


def round_robin(estimate: Comparison) -> Table:
    headers = [Cell(), *map(figure, ("Scheduler, measured", "Round robin, simulated", "Ratio"))]
    rows = [[Cell(text=what.capitalize()), *map(figure, rest)] for what, *rest in estimate.rows()]
    return Table(headers, rows)


def _is_in_trouble(user: UserStatus) -> bool:
    return bool(wording.cause_of(user)) and user.condition != Condition.HELD_BY_BUDGET


def worst_first(status: Status, search: str) -> list[UserStatus]:
    """By figures that change slowly, so that the rows keep their places."""

    def plight(user: UserStatus) -> tuple[bool, bool, float, float]:
        is_missed, target_use, _ = wording.plight(user)
        return is_missed, _is_in_trouble(user), round(target_use, 2), user.mean_age

    found = [user for user in status.users if cells.matches(user.id, search)]
    return sorted(found, key=plight, reverse=True)


def users(id: str, status: Status, shown: Sequence[UserStatus], tags: Mapping[str, str]) -> Table:
    seconds = status.epoch_seconds
    unit = "" if seconds else " (epochs)"
    has_limits = any(user.target for user in status.users)
    oldest = max((user.age for user in shown if not _is_in_trouble(user)), default=1)
    columns = {
        "User": [cells.name(user.id, cells.user_href(id, user.id)) for user in shown],
        "State": [_state(user) for user in shown],
        f"Age now{unit}": [figure(time_text(user.age, seconds)) for user in shown],
        "Against its limit" * has_limits: [
            _age_against_limit(user) if has_limits else Cell(bar=min(user.age / oldest, 1))
            for user in shown
        ],
        f"Target{unit}": [
            Cell(text=target_text(user.target, seconds) if user.target else "") for user in shown
        ],
        "Late so far": [
            figure(wording.percent(u.late_share) if u.target and u.target.late_share else "")
            for u in shown
        ],
        f"Mean age{unit}": [
            figure(time_text(user.mean_age, seconds) if user.epoch_count else "") for user in shown
        ],
        "In outages": [figure(outages(user.outages, status)) for user in shown],
        "Budget used": [
            figure("" if user.budget_use is None else f"{user.budget_use:.0%}") for user in shown
        ],
        "In the grid": [Cell(text=tags[user.id], look="muted") for user in shown],
    }
    return cells.table_of(columns)


def _state(user: UserStatus) -> Cell:
    cause, state = wording.cause_of(user), user.target_state
    text = "; ".join(filter(None, [f"target {state}" if state else "", cause])) or "served"
    if _is_in_trouble(user) and state != TargetState.MISSED:
        return Cell(text=text, look=WARNING)
    return Cell(text=text, look=STATE_LOOKS[state] if state else "muted")


def _age_against_limit(user: UserStatus) -> Cell:
    """An age often passes a mean that is kept, so that is marked only while it is missed."""
    if not user.target:
        return Cell()
    share = user.age / (user.target.max_age_epochs or user.target.mean_age_epochs)
    limit = "deadline" if user.target.max_age_epochs else "highest mean age"
    is_over = share > 1 and (limit == "deadline" or user.target_state == TargetState.MISSED)
    return Cell(
        bar=min(share * _LIMIT_ON_BAR, 1),
        look="limited" + " over" * is_over,
        title=f"{share:.0%} of its {limit}",
    )


def outages(learned: Outages, status: Status) -> str:
    """Until losses show memory, what is learned of outages is only a first guess."""
    if not status.losses_have_memory or learned.share < NOTABLE_OUTAGE_SHARE:
        return ""
    length = cells.duration(learned.mean_length_epochs, status.epoch_seconds)
    return f"{learned.share:.0%}, {length} each"


def channels(status: Status) -> Table:
    shown = status.channels
    columns = {
        "Channel": [cells.name(each.id) for each in shown],
        "Success rate": [figure(f"{each.estimated_success_rate:.0%}") for each in shown],
        "": [Cell(bar=each.estimated_success_rate) for each in shown],
        "Attempts": [figure(f"{each.attempt_count:,}") for each in shown],
        "In outages": [figure(outages(each.outages, status)) for each in shown],
        "Price": [figure("" if c.price is None else cells.cost(c.price)) for c in shown],
    }
    return cells.table_of(columns)


def heat_map(id: str, links: Mapping[str, Mapping[str, float]], user_ids: Sequence[str]) -> Table:
    known = {user_id: links[user_id] for user_id in user_ids if user_id in links}
    channel_ids = [*next(iter(known.values()), ())]
    rows = [
        [cells.name(user_id, cells.user_href(id, user_id))]
        + [_link(user_id, channel_id, rates.get(channel_id)) for channel_id in channel_ids]
        for user_id, rates in known.items()
    ]
    return Table([Cell(text="User \\ channel"), *map(cells.name, channel_ids)], rows)


def _link(user_id: str, channel_id: str, rate: float | None) -> Cell:
    if rate is None:  # The channel left between two pages of the estimates.
        return Cell()
    return Cell(
        text=f"{100 * rate:.0f}",
        shade=round(1 - rate, 2),
        title=f"{plain(user_id)} on {plain(channel_id)}: {rate:.1%}",
    )
