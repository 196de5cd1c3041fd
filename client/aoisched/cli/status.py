"""`aoisched status` and `aoisched health`."""

import contextlib

import click
from rich.text import Text

from aoisched.cli import views
from aoisched.cli.options import Connection, connects
from aoisched.cli.terminal import console, number, plain, table
from aoisched.client import Client, NotFoundError, SchedulerError, UnavailableError

_MOST_USERS = 40


@click.command()
@click.argument("access_point", required=False)
@click.option("--all-users", is_flag=True, help=f"Show more than {_MOST_USERS} users.")
@click.option(
    "--bound/--no-bound", default=True, help="Ask for the lower bound, which takes a moment."
)
@connects
def status(connection: Connection, access_point: str | None, all_users: bool, bound: bool) -> None:
    """List a server's access points, or show one: its costs, estimates and ages."""
    with Client(**connection) as client:
        if access_point is None:
            _list(client)
            return
        _show(client, access_point, None if all_users else _MOST_USERS)
        if bound:
            console().print("", _gap(client, access_point), sep="\n")


def _list(client: Client) -> None:
    rows = []
    for id in client.list_access_points():
        with contextlib.suppress(NotFoundError):
            found = client.get_status(id)
            counts = found.epoch, len(found.users), len(found.channels)
            figures = *(f"{count:,}" for count in counts), number(found.recent_cost)
            policy = f"{found.policy.name}+{found.policy.estimator}"
            rows.append([id, policy, *figures, views.troubles(found)])
    headers = "access point", "policy", "epoch", "users", "channels", "recent cost", "trouble"
    console().print(table(headers, rows) if rows else "there are no access points")


def _show(client: Client, id: str, most_users: int | None) -> None:
    out, found = console(), client.get_status(id)
    closed = max(found.epoch_count, 1)
    holding, sending = found.holding_cost / closed, found.transmission_cost / closed
    out.print(Text(f"{plain(id)}: {views.policy_name(found.policy)}", "bold"))
    out.print(
        f"epoch {found.epoch:,}; {found.epoch_count:,} closed, {found.missing_report_count:,} "
        f"of them without a report; {found.late_report_count:,} late reports"
    )
    out.print(
        f"average cost per epoch {number(holding + sending)} "
        f"(holding {number(holding)}, transmission {number(sending)})"
    )
    if troubles := views.troubles(found):
        out.print(f"of {len(found.users):,} users: {troubles}")
    out.print("", views.channels(found), "", views.users(found, most_users))
    if found.policy.estimator == "link" and found.users and found.channels:
        out.print("", views.heat_map(client.get_link_estimates(id), most_users, out.width))


def _gap(client: Client, id: str) -> str:
    try:
        found = client.get_lower_bound(id)
    except SchedulerError as error:
        return f"no lower bound: {plain(str(error))}"
    text = f"recent cost {number(found.recent_cost)}, lower bound {number(found.lower_bound)}"
    if found.samples_are_stale:
        return (
            f"{text}\nThe bound takes all samples to be fresh, so no policy comes close to it here."
        )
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
