"""`aoisched trace`."""

from pathlib import Path
from typing import Any

import click
from rich.text import Text

from aoisched.cli.options import FILE, reads_logs
from aoisched.cli.tables import FittedTable, HeatMap
from aoisched.cli.terminal import console, progress
from aoisched.sim.costs import Floats
from aoisched.sim.files import plain
from aoisched.sim.radios import mean_rates
from aoisched.sim.traces.memory import memory_text
from aoisched.sim.traces.reading import Reading
from aoisched.sim.traces.section import TRACE_EPOCHS, remarks
from aoisched.sim.traces.survey import Node, Survey
from aoisched.sim.traces.trace import Trace, read_trace, trace_of

_MOST_NODES = 12


@click.command()
@click.argument("file", type=FILE)
@click.option("--node", help="Show only what this node hears.")
@click.option("--channels", help="As in 11-14,26, or all.")
@click.option("--links", is_flag=True, help="Add a heat map of the node's users by channels.")
@click.option("--all-nodes", is_flag=True, help=f"List more than {_MOST_NODES} nodes.")
@reads_logs
def trace(
    file: Path,
    node: str | None,
    channels: str | None,
    links: bool,
    all_nodes: bool,
    reading: dict[str, Any],
) -> None:
    """Show how a K7 file or a log of packets is read: its nodes, rates and bursts."""
    out, chosen, nodes = console(), None if channels is None else channels.split(","), []
    with progress("reading") as show:
        if node is None:
            nodes = (survey := Survey(file, None, Reading(**reading), show)).nodes()
            found = trace_of(survey, chosen, progress=show)
        else:
            found = read_trace(file, node, chosen, reading=Reading(**reading), progress=show)
    if len(nodes) > 1:
        shown = nodes if all_nodes else nodes[:_MOST_NODES]
        out.print(_nodes(shown, has_counter=survey.has_counter))
        out.print(
            Text(f"{len(shown):,} of {len(nodes):,} nodes, the best connected first\n", "dim")
        )
    rates = mean_rates(found)
    out.print(Text(plain(found.summary), "bold"))
    out.print(*map(plain, remarks(found, TRACE_EPOCHS)), "", sep="\n")
    out.print(*memory_text(found), "", sep="\n")
    out.print(_means(found, rates))
    if links:
        own = (dict(zip(found.channel_ids, column, strict=True)) for column in rates.T.tolist())
        out.print("", Text("mean rate in percent, by user and channel", "bold"), sep="\n")
        out.print(HeatMap(dict(zip(found.user_ids, own, strict=True))))


def _nodes(nodes: list[Node], *, has_counter: bool) -> FittedTable:
    quality, form = ("packets heard", ",.0f") if has_counter else ("mean rate of their rows", ".3f")
    rows = [(each.id, f"{each.senders:,}", format(each.quality, form)) for each in nodes]
    return FittedTable(["node", "senders heard", quality], rows)


def _means(found: Trace, rates: Floats) -> FittedTable:
    """In a K7 file a link with no row is dead. In a log it is only unknown."""
    measured = found.measured() | (not found.has_packets)
    parts = [*zip(found.channel_ids, rates, measured, strict=True), ("all", rates, measured)]
    rows = [
        (id, f"{own[known].mean():.3f}" if known.any() else "-", f"{own.mean():.3f}")
        for id, own, known in parts
    ]
    if measured.all():
        return FittedTable(["channel", "mean rate"], [row[:2] for row in rows])
    return FittedTable(["channel", "mean rate", "with the unmeasured links"], rows)
