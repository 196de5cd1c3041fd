"""Long silences, whose cause a counter cannot tell: of the whole log, or of one sender.

Each function returns the packets as the user's option wants them, and adds a note.
"""

import math

import numpy as np

from aoisched.sim.costs import Floats
from aoisched.sim.files import InputError
from aoisched.sim.traces.cells import counted, some
from aoisched.sim.traces.counters import MOST_LOSSES
from aoisched.sim.traces.survey import Rows, Survey, groups

_FALSE_ALARM_CHANCE = 1e-3
_LONG_SHARE = 0.1
_LONG_PACKETS = 10


def with_silent_log(survey: Survey, sent: Rows, logged_times: Floats, notes: list[str]) -> Rows:
    """Finds where several senders lose more between two logged rows than chance explains."""
    lost = np.flatnonzero(sent.rates == 0)
    gaps = logged_times.searchsorted(sent.times[lost])
    is_inside = gaps == logged_times.searchsorted(sent.times[lost], "right")
    lost, gaps = lost[is_inside], gaps[is_inside]
    sizes = np.bincount(gaps, minlength=len(logged_times))
    # If losses were independent, the sizes would be geometric, with this ratio.
    ratio = np.clip(np.mean(sizes > 0), 0.5, 0.99)
    is_long = sizes[gaps] > math.log(_FALSE_ALARM_CHANCE / len(sizes), ratio)
    lost, gaps = lost[is_long], gaps[is_long]
    shared = [lost[own] for own in groups(gaps) if len(np.unique(sent.senders[lost[own]])) > 1]
    if not shared:
        return sent
    lost = np.concatenate(shared)
    found = f"All senders fall silent together {counted(len(shared), 'time')}"
    if survey.table.reading.silent_log == "ignored":
        notes.append(f"{found}. The {len(lost):,} losses there are left out.")
        return sent.take(np.delete(np.arange(len(sent.times)), lost))
    notes.append(
        f"{found}, which makes {len(lost):,} of the losses. If the logger or the receiver was "
        "down, pass --silent-log ignored."
    )
    return sent


def with_silent_senders(survey: Survey, sent: Rows, notes: list[str]) -> Rows:
    """Finds the senders that are first heard long after the log starts, or last long before."""
    times = {int(sent.senders[own[0]]): sent.times[own] for own in groups(sent.senders)}
    intervals = {n: np.ptp(own) / (len(own) - 1) for n, own in times.items() if np.ptp(own)}
    start, stop, names = sent.times.min(), sent.times.max(), [*survey.sender_numbers]
    usual = float(np.median([*intervals.values()])) if intervals else math.inf
    silent = {}
    for sender, own in times.items():
        interval, first, last = intervals.get(sender, usual), own.min(), own.max()
        before, after = int((first - start) / interval), int((stop - last) / interval)
        if before + after > max(_LONG_PACKETS, _LONG_SHARE * (before + len(own) + after)):
            silent[sender] = first, last, interval, before, after
    if not silent:
        return sent
    found = f"Heard for only a part of the log: {some([names[n] for n in silent], 8)}."
    if survey.table.reading.silent_sender == "ignored":
        notes.append(
            f"{found} A replay repeats that part. If such a sender was out of range for the rest, "
            "pass --silent-sender lost."
        )
        return sent
    if (count := sum(sum(each[-2:]) for each in silent.values())) > MOST_LOSSES:
        raise InputError(
            f"{survey.table.path}: --silent-sender lost is past the limit of {MOST_LOSSES:,} losses"
        )
    notes.append(f"{found} At their usual intervals, the rest adds {count:,} losses.")
    parts = [sent]
    for sender, (first, last, interval, before, after) in silent.items():
        added = first - interval * np.arange(before, 0, -1), last + interval * np.r_[1 : after + 1]
        values = np.concatenate(added), sender, 0, 0, math.nan, 0
        columns = zip(values, (np.asarray(column).dtype for column in sent), strict=True)
        parts.append(Rows._make(np.full(before + after, v, dtype) for v, dtype in columns))
    return Rows.joined(parts)
