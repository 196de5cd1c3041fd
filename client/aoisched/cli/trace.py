"""`aoisched trace`."""

from pathlib import Path

import click
from rich.text import Text

from aoisched.cli.options import FILE
from aoisched.cli.tables import FittedTable, HeatMap
from aoisched.cli.terminal import console, progress
from aoisched.sim.files import plain
from aoisched.sim.radios import mean_rates
from aoisched.sim.traces.survey import Survey
from aoisched.sim.traces.trace import read_trace, trace_of

_MOST_NODES = 12


@click.command()
@click.argument("file", type=FILE)
@click.option("--node", help="Show only what this node hears.")
@click.option("--channels", help="As in 11-14,26, or all.")
@click.option("--links", is_flag=True, help="Add a heat map of the node's users by channels.")
@click.option("--all-nodes", is_flag=True, help=f"List more than {_MOST_NODES} nodes.")
def trace(file: Path, node: str | None, channels: str | None, links: bool, all_nodes: bool) -> None:
    """Show the nodes, channels, span and mean rates of a K7 file or a log of packets."""
    out, chosen, nodes = console(), None if channels is None else channels.split(","), []
    with progress("reading") as show:
        if node is None:
            nodes = (survey := Survey(file, None, show)).nodes()
            found = trace_of(survey, chosen, progress=show)
        else:
            found = read_trace(file, node, chosen, progress=show)
    if len(nodes) > 1:
        shown = nodes if all_nodes else nodes[:_MOST_NODES]
        rows = [(each.id, f"{each.senders:,}", f"{each.mean_rate:.3f}") for each in shown]
        out.print(FittedTable(["node", "senders heard", "mean rate of their rows"], rows))
        out.print(
            Text(f"{len(shown):,} of {len(nodes):,} nodes, the best connected first\n", "dim")
        )
    rates = mean_rates(found)
    out.print(Text(plain(found.summary), "bold"), *map(plain, found.notes), "", sep="\n")
    means = [*zip(found.channel_ids, rates.mean(axis=1), strict=True), ("all", rates.mean())]
    out.print(FittedTable(["channel", "mean rate"], [(id, f"{mean:.3f}") for id, mean in means]))
    if links:
        own = (dict(zip(found.channel_ids, column, strict=True)) for column in rates.T.tolist())
        out.print("", Text("mean rate in percent, by user and channel", "bold"), sep="\n")
        out.print(HeatMap(dict(zip(found.user_ids, own, strict=True))))
