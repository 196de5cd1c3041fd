"""`aoisched status` and `aoisched health`."""

import contextlib
import difflib
import json
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import click
from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from aoisched.cli import views
from aoisched.cli.options import Connection, connects
from aoisched.cli.tables import FittedTable
from aoisched.cli.terminal import console
from aoisched.cli.user_view import user_view
from aoisched.client import (
    Client,
    LowerBound,
    NotFoundError,
    SchedulerError,
    Status,
    Summary,
    UnavailableError,
    UserStatus,
)
from aoisched.diagnosis import wording
from aoisched.diagnosis.round_robin import Comparison, estimate
from aoisched.diagnosis.wording import number
from aoisched.sim.durations import time_text
from aoisched.sim.files import InputError, plain, shown

_MOST_ROWS = 40
_WATCH_SECONDS = 1.0


@click.command()
@click.argument("access_point", required=False)
@click.option("--user", help="Show just this user: how fresh it has been, and why it is old.")
@click.option("--all-users", is_flag=True, help=f"Show more than {_MOST_ROWS} users.")
@click.option(
    "--bound/--no-bound", default=True, help="Ask for the lower bound, which takes a moment."
)
@click.option("--links", is_flag=True, help="Show just a heat map of all users by channels.")
@click.option(
    "--round-robin", is_flag=True, help="Show just an estimate of what round robin would do here."
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the tables.")
@click.option("--watch", is_flag=True, help="Show it anew every second, without the bound.")
@connects
def status(
    connection: Connection,
    access_point: str | None,
    user: str | None,
    all_users: bool,
    bound: bool,
    links: bool,
    round_robin: bool,
    as_json: bool,
    watch: bool,
) -> None:
    """List a server's access points, or show one: its costs, estimates and ages."""
    parts = {"--links": links, "--user": user is not None, "--round-robin": round_robin}
    chosen = [option for option, is_given in parts.items() if is_given]
    if chosen and access_point is None:
        raise click.UsageError(f"{chosen[0]} needs an access point")
    if len(chosen) > 1:
        raise click.UsageError(f"choose one of {' and '.join(chosen)}")
    out, bound = console(), bound and not watch

    def view() -> RenderableType:
        indent = None if watch else 2
        if access_point is not None and user is not None:
            whole = client.get_status(access_point)
            own = _user(access_point, whole, user)
            if as_json:
                return json.dumps(asdict(own), indent=indent)
            return user_view(access_point, whole, own)
        if access_point is not None and round_robin:
            compared = _estimate(client, access_point)
            if as_json:
                ratio = {"cost_ratio": compared.cost_ratio}
                return json.dumps(asdict(compared) | ratio, indent=indent)
            return _estimate_view(access_point, compared)
        if as_json:
            found = _document(client, access_point, bound=bound, links=links)
            return json.dumps(found, indent=indent)
        if access_point is None:
            return _listing(client)
        if links:
            return _links(client, access_point)
        if watch and out.is_terminal:
            return _one(client, access_point, None, height=out.height - 4)
        return _one(client, access_point, None if all_users else _MOST_ROWS, bound=bound)

    show: Callable[[Any], None] = click.echo if as_json else out.print
    with Client(**connection) as client, contextlib.ExitStack() as screen:
        if watch and out.is_terminal and not as_json:
            show = screen.enter_context(Live(console=out)).update
        show(view())
        while watch:
            time.sleep(_WATCH_SECONDS)
            try:
                show(view())
            except UnavailableError as error:
                show(json.dumps({"error": str(error)}) if as_json else Text(plain(str(error))))


def _user(access_point_id: str, status: Status, id: str) -> UserStatus:
    users = {user.id: user for user in status.users}
    if id not in users:
        hint = "".join(
            f"; did you mean {shown(c)}?" for c in difflib.get_close_matches(id, users, 1)
        )
        raise InputError(f"access point {shown(access_point_id)} has no user {shown(id)}{hint}")
    return users[id]


def _estimate(client: Client, id: str) -> Comparison:
    configuration, status = client.get_access_point(id), client.get_status(id)
    links = client.get_link_estimates(id) if status.policy.estimator == "link" else {}
    return estimate(configuration, status, links)


def _estimate_view(id: str, found: Comparison) -> RenderableType:
    title = f"{plain(id)}: an estimate, with round robin simulated on what has been learned"
    return views.against_round_robin(found, title)


def _statuses(client: Client) -> dict[str, Status]:
    found = {}
    for id in client.list_access_points():
        with contextlib.suppress(NotFoundError):
            found[id] = client.get_status(id)
    return found


def _document(client: Client, id: str | None, *, bound: bool, links: bool) -> Any:
    if id is None:
        return [{"id": id, **asdict(found)} for id, found in _statuses(client).items()]
    document = {"id": id, **asdict(client.get_status(id))}
    if links:
        document["links"] = client.get_link_estimates(id)
    if bound:
        document["lower_bound"] = None
        with contextlib.suppress(SchedulerError):
            document["lower_bound"] = asdict(client.get_lower_bound(id))
    return document


def _listing(client: Client) -> RenderableType:
    rows: list[list[str | Text]] = []
    statuses = _statuses(client).items()
    for id, found in sorted(statuses, key=lambda row: -Summary.of(*row).missed_target_count):
        counts = found.epoch, len(found.users), len(found.channels)
        figures = *(f"{count:,}" for count in counts), number(found.recent_cost)
        policy = f"{found.policy.name}+{found.policy.estimator}"
        troubles = filter(
            None, [wording.radio_trouble(found.followed_share), wording.troubles(found)]
        )
        rows.append([id, policy, *figures, Text("; ".join(troubles))])
    headers = "access point", "policy", "epoch", "users", "channels", "recent cost", "trouble"
    return FittedTable(headers, rows) if rows else "there are no access points"


def _links(client: Client, id: str) -> RenderableType:
    rates = views.heat_map(client.get_link_estimates(id), None)
    if client.get_status(id).policy.estimator == "link":
        return rates
    return Group(rates, "Only the estimator 'link' tells users apart.")


def _one(
    client: Client,
    id: str,
    most_users: int | None,
    *,
    height: int | None = None,
    bound: bool = False,
) -> RenderableType:
    """With a `height`, as many users and channels as fit in so many lines."""
    found, most_channels = client.get_status(id), None
    if height is not None:
        most_users, most_channels = views.rows_within(height, found)
    closed = max(found.epoch_count, 1)
    holding, sending = found.holding_cost / closed, found.transmission_cost / closed
    length = f", epochs of {time_text(1, found.epoch_seconds)}" if found.epoch_seconds else ""
    parts: list[RenderableType] = [
        Text(f"{plain(id)}: {wording.policy_name(found.policy)}{length}", "bold"),
        f"epoch {found.epoch:,}; {found.epoch_count:,} closed, {found.missing_report_count:,} "
        f"of them without a report; {found.late_report_count:,} late reports",
        views.cost_line(holding, sending),
    ]
    if troubles := wording.troubles(found):
        parts.append(f"of {len(found.users):,} users: {troubles}")
    parts += wording.notices(found)
    parts += "", views.channels(found, most=most_channels), "", views.users(found, most_users)
    if found.policy.estimator == "link" and found.users and found.channels and not most_channels:
        parts += "", views.heat_map(client.get_link_estimates(id), most_users)
    if bound and any(user.target for user in found.users):
        parts += "", "No bound on the cost is shown: it does not allow for targets."
    elif bound:
        parts += "", _gap(client, id)
    return Group(*parts)


def _gap(client: Client, id: str) -> str:
    try:
        found = client.get_lower_bound(id)
    except SchedulerError as error:
        return f"no lower bound: {plain(str(error))}"
    return bound_text(found)


def bound_text(found: LowerBound) -> str:
    text = f"recent cost {number(found.recent_cost)}"
    if found.losses_have_memory:
        return f"{text}\nNo bound is shown: it takes losses to be independent, and these are not."
    text += f", lower bound {number(found.lower_bound)}"
    if found.samples_are_stale:
        return f"{text}\nThe bound takes all samples to be fresh, so no policy comes close to it."
    if found.lower_bound and found.recent_cost:
        text += f", gap {found.recent_cost / found.lower_bound - 1:+.1%}"
    loose = "" if found.converged else " Its search was cut short, so it may be loose."
    return f"{text}\nThe bound is only as good as the estimates.{loose}"


@click.command()
@connects
def health(connection: Connection) -> None:
    """Exit with 0 if the server is ready for calls, and with 1 if not."""
    with Client(**connection) as client:
        if not client.is_serving():
            raise UnavailableError("the server is not ready")
    click.echo("serving")
