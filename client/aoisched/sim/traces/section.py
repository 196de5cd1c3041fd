"""A scenario's [trace]: where its file is, and the users and channels that it brings."""

import os
from pathlib import Path

import numpy as np

from aoisched.sim.files import InputError, shown
from aoisched.sim.schema import ChannelSection, TraceSection, UserSection
from aoisched.sim.traces.cells import counted, some
from aoisched.sim.traces.trace import Trace

TRACE_EPOCHS = 5_000
"""The length of a replay that has no scenario."""


def trace_path(source: str, section: TraceSection, folder: Path) -> Path:
    folders = [folder]
    if traces := os.environ.get("AOISCHED_TRACES"):
        folders.append(Path(traces))
    for each in folders:
        if os.path.exists(each / section.file):  # noqa: PTH110
            return each / section.file
    raise InputError(
        f"{source}: trace, file: there is no {section.file}; "
        "give its path with --trace, or its folder in AOISCHED_TRACES"
    )


def members_of(
    source: str,
    section: TraceSection,
    trace: Trace,
    users: dict[str, UserSection],
    channels: dict[str, ChannelSection],
) -> tuple[dict[str, UserSection], dict[str, ChannelSection]]:
    """The trace's users and channels, each as the file lists it or else as [trace] says."""
    for kind, listed, ids in (
        ("user", users, trace.user_ids),
        ("channel", channels, trace.channel_ids),
    ):
        for id, member in listed.items():
            place = f"{source}: {kind} {shown(id)}"
            if id not in ids:
                raise InputError(f"{place} is not one of node {shown(trace.node)} in the trace")
            if keys := member.model_fields_set & {"success_rate", "success_rates", "link_quality"}:
                raise InputError(
                    f"{place}: {min(keys)} cannot be set, as the trace gives the rates"
                )
    user = UserSection.model_construct(
        id="", holding_costs=section.holding_costs, target=section.target
    )
    channel = ChannelSection.model_construct(id="", transmission_cost=section.transmission_cost)
    for id, own in channels.items():
        if "transmission_cost" not in own.model_fields_set:
            channels[id] = own.model_copy(update={"transmission_cost": section.transmission_cost})
    return (
        {id: users.get(id, user) for id in trace.user_ids},
        {id: channels.get(id, channel) for id in trace.channel_ids},
    )


def replay_notes(trace: Trace, epochs: int) -> list[str]:
    return [f"Replaying {trace.summary}.", *remarks(trace, epochs)]


def remarks(trace: Trace, epochs: int) -> list[str]:
    """Says how the trace was read, and warns of what a replay of so many epochs distorts."""
    notes = [trace.columns, *trace.notes, *_unmeasured(trace)]
    if trace.has_packets:
        fewest, most = (counts := trace.packet_counts()).min(), counts.max()
        packets = f"{fewest:,} to " * bool(fewest < most) + counted(most, "packet")
        notes.append(f"A link has {packets}, and plays one an epoch.")
        if most > 2 * fewest:
            notes.append("As those counts differ, the links drift apart in time.")
        if trace.signals is not None:
            notes.append("Its signal strengths are reported to the scheduler as measurements.")
        if epochs < most:
            notes.append(f"Only the first {epochs:,} are played.")
    return notes


def _unmeasured(trace: Trace) -> list[str]:
    if (measured := trace.measured()).all():
        return []
    links = [f"{trace.user_ids[n]} on {trace.channel_ids[m]}" for n, m in np.argwhere(~measured.T)]
    found = (
        f"{len(links):,} of {measured.size:,} links {'were' if len(links) > 1 else 'was'} "
        f"never measured: {some(links, 4)}."
    )
    if trace.borrowed:
        return [f"{found} Such a link is assumed to fare as its user does on other channels."]
    if not trace.has_packets:
        return [f"{found} Such a link is assumed to have rate 0."]
    return [
        f"{found} Such a link is assumed to lose every packet, which flatters policies that learn "
        "links. With --unmeasured borrowed, it fares as its user does on other channels."
    ]
