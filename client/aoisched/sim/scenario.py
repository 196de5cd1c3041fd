"""Loads a scenario: checks its file, reads its trace, and expands each entry's `count`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from aoisched.client import Absence, AgeTarget, Policy
from aoisched.client._driver.pace import LeadController
from aoisched.sim.absences import absence_warnings, absences_of
from aoisched.sim.costs import Form, table_length
from aoisched.sim.fading import fade_warnings
from aoisched.sim.files import InputError, Progress, read_toml, shown, validated
from aoisched.sim.layouts import Unit, check_link_budgets, layout_channels, link_warnings
from aoisched.sim.schema import (
    MAX_BLOCKS,
    MAX_CHANNELS,
    MAX_ID_BYTES,
    MAX_USERS,
    ChannelSection,
    JamSection,
    ScenarioFile,
    SoundingSection,
    UserSection,
)
from aoisched.sim.targets import target_warnings
from aoisched.sim.traces.section import TRACE_EPOCHS, members_of, replay_notes, trace_path
from aoisched.sim.traces.trace import Trace, read_trace

_SHIPPED = Path(__file__).with_name("scenarios")
_MAX_TOTAL_ENTRIES = 1_000_000
_MAX_FADES = 100_000
_TRACE_SUFFIXES = ".k7", ".csv", ".tsv", ".jsonl", ".ndjson", ".json", ".log"
_Member = TypeVar("_Member", UserSection, ChannelSection)


@dataclass(frozen=True)
class Scenario:
    """A family of networks. A seed draws one, by fixing the ranges and the random costs."""

    id: str
    epochs: int
    seed: int
    policy: Policy
    users: dict[str, UserSection]
    channels: dict[str, ChannelSection]
    trace: Trace | None = None
    max_transmissions: int = 0
    frame: int = 1
    """The epochs in one plan."""
    lead: int = 0
    """The epochs that are played between asking for a plan and its first epoch."""
    site: str = ""
    """The name of a trace that has taken the place of a shipped scenario's own."""
    absences: Sequence[Absence] = ()
    """The absences that are declared to the scheduler."""
    undeclared_absences: Sequence[Absence] = ()
    epoch_seconds: float = 0.0
    units: dict[str, Unit] = field(default_factory=dict)
    """The channels that come from a layout."""
    jams: Sequence[JamSection] = ()
    sounding: SoundingSection | None = None

    @property
    def blocks(self) -> list[tuple[int, ...]]:
        """The blocks of each channel, or an empty list if no two channels overlap."""
        blocks = [channel.block_numbers for channel in self.channels.values()]
        return blocks if len(set().union(*blocks)) < sum(map(len, blocks)) else []

    @property
    def targets(self) -> dict[str, AgeTarget]:
        """The age targets by user id, in epochs."""
        users, seconds = self.users.items(), self.epoch_seconds
        return {id: user.target.in_epochs(seconds) for id, user in users if user.target}

    @property
    def has_targets(self) -> bool:
        return any(user.target for user in self.users.values())

    @property
    def notes(self) -> list[str]:
        """How its trace was read, with any warnings about that."""
        return replay_notes(self.trace, self.epochs) if self.trace else []

    @property
    def doubts(self) -> list[str]:
        """Warnings about values that are valid, but more often are typing mistakes."""
        absences = [*self.absences, *self.undeclared_absences]
        return [
            *fade_warnings(self.users.values()),
            *absence_warnings(absences),
            *link_warnings(self.units.values(), self.users),
            *target_warnings(user.target for user in self.users.values() if user.target),
        ]

    @property
    def has_sensors(self) -> bool:
        """Whether any user samples by its own clock."""
        return any(user.sampling for user in self.users.values())

    @property
    def has_budgets(self) -> bool:
        return any(0 < user.max_grant_share < 1 for user in self.users.values())

    @property
    def has_absences(self) -> bool:
        return bool(self.absences or self.undeclared_absences)

    @property
    def has_memory(self) -> bool:
        """Whether fades or bursts make a loss likelier after a loss."""
        return any(each.bursts for each in (*self.channels.values(), *self.jams)) or any(
            u.fading or u.link_fading or u.bursts or u.link_bursts for u in self.users.values()
        )

    @property
    def is_steady(self) -> bool:
        """Whether the rates and the users stay as they are."""
        jammed = any(each.changes for each in (*self.channels.values(), *self.jams))
        users_change = any(
            u.joins_at > 1 or u.leaves_at or u.churn or u.outages for u in self.users.values()
        )
        return not (self.trace or jammed or users_change or self.has_memory or self.has_absences)


def shipped_scenarios() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load_scenario(
    source: str | PathLike[str] | None = None,
    *,
    epochs: int | None = None,
    seed: int | None = None,
    trace: str | PathLike[str] | None = None,
    node: str | int | None = None,
    channels: Sequence[str | int] | None = None,
    frame: int | None = None,
    lead: int | None = None,
    max_transmissions: int | None = None,
    tones: Sequence[int] | None = None,
    progress: Progress | None = None,
    **reading: object,
) -> Scenario:
    """Reads a TOML file, or a shipped scenario by its name. The arguments replace its keys.

    `frame` and `lead` are those of [timing]; `trace`, `node`, `channels` and the rest of [trace].
    A `trace` needs no scenario: an age then costs itself. `tones` is that of [layout].
    """
    if source is not None:
        data = read_toml(path := _found(source))
    elif trace is not None:
        source, path = trace, Path(f"{_site(Path(trace))}.toml")
        data = {"epochs": TRACE_EPOCHS, "trace": {"holding_costs": {"kind": "linear"}}}
    else:
        raise InputError(f"name a scenario ({', '.join(shipped_scenarios())}), or a --trace")
    data |= _given(epochs=epochs, seed=seed, max_transmissions=max_transmissions)
    if isinstance(timing := data.get("timing", {}), dict):
        data["timing"] = timing | _given(frame=frame, lead=lead)
    if tones:
        if not isinstance(data.get("layout"), dict):
            raise InputError(f"{source} has no [layout] whose tones could be chosen")
        data["layout"]["tones"] = list(tones)
    file = None if trace is None else str(Path(trace).absolute())
    if replaced := _given(file=file, node=node, channels=channels and list(channels), **reading):
        if not isinstance(data.get("trace"), dict):
            raise InputError(f"{source} has no [trace] to take a trace file or its options")
        data["trace"] |= replaced
    scenario = scenario_from(data, str(source), path, progress=progress)
    site = _site(Path(trace)) if trace and path.parent == _SHIPPED else ""
    return scenario if scenario.id.startswith(site) else replace(scenario, site=site)


def _site(trace: Path) -> str:
    return Path(trace.name.removesuffix(".gz") or "trace").stem


def load_configuration(source: str) -> Scenario:
    """Loads a scenario to configure a server. It is not simulated, so it needs no rates."""
    path = _found(source)
    return scenario_from(read_toml(path), source, path, needs_radio=False)


def _found(source: str | PathLike[str]) -> Path:
    path = Path(source)
    if not os.path.isfile(path) and str(source) in shipped_scenarios():  # noqa: PTH113
        return _SHIPPED / f"{source}.toml"
    if not os.path.exists(path):  # noqa: PTH110  # Path.exists raises on some names.
        raise InputError(
            f"{source}: no such file, and not a shipped scenario ({', '.join(shipped_scenarios())})"
        )
    if path.name.lower().removesuffix(".gz").endswith(_TRACE_SUFFIXES):
        raise InputError(f"{source} is a trace, not a scenario: write --trace {source}")
    return path


def scenario_from(
    data: dict[str, Any],
    source: str,
    path: Path,
    *,
    needs_radio: bool = True,
    progress: Progress | None = None,
) -> Scenario:
    """`source` is named in errors; `path` gives the default id and the folder of the trace."""
    file = validated(ScenarioFile, data, source)
    users = _by_id(source, "users", file.users, MAX_USERS)
    channels = _by_id(source, "channels", file.channels, MAX_CHANNELS)
    trace, units = None, dict[str, Unit]()
    if file.layout:
        if file.trace:
            raise InputError(
                f"{source}: a [trace] brings its own channels, so it takes no [layout]"
            )
        sections, units = layout_channels(source, file.layout, file.epoch)
        if twice := [id for id in channels if id in units]:
            raise InputError(f"{source}: channel {shown(twice[0])} is also a unit of the [layout]")
        channels = _by_id(source, "channels", [*file.channels, *sections], MAX_CHANNELS)
    if needs_radio:
        check_link_budgets(source, file.layout, file.epoch, users)
    if file.trace:
        folder = Path() if path.parent == _SHIPPED else path.parent
        choice = trace_path(source, file.trace, folder), file.trace.node, file.trace.channels
        trace = read_trace(*choice, reading=file.trace, listed_users=users, progress=progress)
        users, channels = members_of(source, file.trace, trace, users, channels)
    else:
        _check_rates(source, users, channels, needs_radio)
    entries = sum(table_length(user.holding_costs) or 1 for user in users.values())
    if entries > _MAX_TOTAL_ENTRIES:
        raise InputError(
            f"{source}: users: {entries:,} holding costs in all "
            f"are past the limit of {_MAX_TOTAL_ENTRIES:,}"
        )
    _check_costs(source, users)
    _check_blocks(source, channels, file.jams)
    if not file.sounding and (measured := [id for id, u in users.items() if u.calibration]):
        raise InputError(f"{source}: user {shown(measured[0])}: calibration needs [sounding]")
    _check_targets(source, users, file.epoch)
    if (fades := len(channels) * sum(bool(u.link_fading) for u in users.values())) > _MAX_FADES:
        raise InputError(
            f"{source}: users: link_fading on {fades:,} links is past the limit of {_MAX_FADES:,}"
        )
    id = file.id or path.stem.encode(errors="replace")[:MAX_ID_BYTES].decode(errors="ignore")
    pace = LeadController(file.timing.frame, file.timing.lead)
    declared, undeclared = absences_of(source, file.absences, users, channels)
    return Scenario(
        id,
        file.epochs,
        file.seed,
        Policy(**file.policy.model_dump()),
        users,
        channels,
        trace,
        file.max_transmissions,
        pace.frame,
        pace.lead,
        absences=declared,
        undeclared_absences=undeclared,
        epoch_seconds=file.epoch,
        units=units,
        jams=file.jams,
        sounding=file.sounding,
    )


def _given(**values: object) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _by_id(source: str, key: str, sections: list[_Member], limit: int) -> dict[str, _Member]:
    if (count := sum(section.count or 1 for section in sections)) > limit:
        raise InputError(f"{source}: {count:,} {key} are past the limit of {limit:,}")
    members: dict[str, _Member] = {}
    for number, section in enumerate(sections, start=1):
        for id in section.ids():
            place = f"{source}: {key}, entry {number}: the id {shown(id)}"
            if id in members:
                raise InputError(f"{place} is used twice")
            if len(id.encode()) > MAX_ID_BYTES:
                raise InputError(f"{place} is past the limit of {MAX_ID_BYTES} bytes")
            members[id] = section
    return members


def _check_costs(source: str, users: dict[str, UserSection]) -> None:
    """Checks each short form of costs once, however many users share it."""
    checked = set()
    for user_id, user in users.items():
        if isinstance(form := user.holding_costs, Form) and id(form) not in checked:
            checked.add(id(form))
            try:
                form.check()
            except ValueError as error:
                place = f"{source}: user {shown(user_id)}, holding_costs"
                raise InputError(f"{place}: {error}") from None


def _check_blocks(source: str, channels: dict[str, ChannelSection], jams: list[JamSection]) -> None:
    used = {block for channel in channels.values() for block in channel.block_numbers}
    if len(used) > MAX_BLOCKS:
        raise InputError(
            f"{source}: channels: {len(used):,} blocks in all are past the limit of {MAX_BLOCKS:,}"
        )
    for number, jam in enumerate(jams, start=1):
        if used.isdisjoint(jam.block_numbers):
            raise InputError(f"{source}: jams, entry {number}: no channel uses any of its blocks")


def _check_targets(source: str, users: dict[str, UserSection], epoch_seconds: float) -> None:
    for id, user in users.items():
        try:
            if user.target:
                user.target.in_epochs(epoch_seconds)
        except ValueError as error:
            raise InputError(f"{source}: user {shown(id)}, target: {error}") from None


def _check_rates(
    source: str,
    users: dict[str, UserSection],
    channels: dict[str, ChannelSection],
    needs_radio: bool,
) -> None:
    if needs_radio and not channels:
        raise InputError(
            f"{source}: a scenario needs [[channels]] or a [trace], or else a [layout]"
        )
    for id, channel in channels.items():
        if needs_radio and channel.success_rate is None:
            raise InputError(f"{source}: channel {shown(id)}: the key 'success_rate' is missing")
    for id, user in users.items():
        if unknown := [channel for channel in user.success_rates if channel not in channels]:
            raise InputError(
                f"{source}: user {shown(id)}, success_rates: {shown(unknown[0])} is not a channel"
            )
