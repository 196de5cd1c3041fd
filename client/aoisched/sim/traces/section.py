"""A scenario's [trace]: where its file is, and the users and channels that it brings."""

import os
from pathlib import Path

from aoisched.sim.files import InputError, shown
from aoisched.sim.schema import ChannelSection, TraceSection, UserSection
from aoisched.sim.traces.trace import Trace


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
    user = UserSection.model_construct(id="", holding_costs=section.holding_costs)
    channel = ChannelSection.model_construct(id="", transmission_cost=section.transmission_cost)
    for id, own in channels.items():
        if "transmission_cost" not in own.model_fields_set:
            channels[id] = own.model_copy(update={"transmission_cost": section.transmission_cost})
    return (
        {id: users.get(id, user) for id in trace.user_ids},
        {id: channels.get(id, channel) for id in trace.channel_ids},
    )


def replay_notes(trace: Trace, epochs: int) -> list[str]:
    """What was read, and what is odd about playing it for so many epochs."""
    notes = [f"Replaying {trace.summary}.", *trace.notes]
    if trace.has_packets:
        fewest, most = (counts := trace.packet_counts()).min(), counts.max()
        notes.append(f"A link has {fewest:,} to {most:,} packets, and plays one an epoch.")
        if most > 2 * fewest:
            notes.append("As those counts differ, the links drift apart in time.")
        if epochs < most:
            notes.append(f"Only the first {epochs:,} are played.")
        if trace.rates.all():
            notes.append("No packet is lost. A log must list the failures too.")
    return notes
