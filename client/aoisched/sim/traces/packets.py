"""From the rows of a log to the packets that were sent, each on a channel and in its order."""

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.costs import Floats
from aoisched.sim.files import shown
from aoisched.sim.traces.cells import counted
from aoisched.sim.traces.counters import Counters
from aoisched.sim.traces.silences import with_silent_log, with_silent_senders
from aoisched.sim.traces.survey import MISSED, Rows, Survey, groups

_DAY = 86_400
_UNIX_TIME = 1e9
_HOPS = 0.25
"""A sender hops if more than this share of its packets are on another channel than the last."""


def packets_of(survey: Survey, notes: list[str]) -> Rows:
    """Returns the packets that were sent, in the order of time. It adds to the notes."""
    table, (rows, counters) = survey.table, survey.take_rows()
    if table.kinds_of_time == {"clock"}:
        rows.times[:] = _with_days(rows.times)
    elif table.kinds_of_time == {"number"} and _restarts(rows, table.columns.counts_slots):
        notes.append("The time wraps or restarts, so the order of the file is used.")
        rows.times[:], table.kinds_of_time = np.arange(len(rows.times)), {"order"}
    blanks = np.count_nonzero(np.isnan(rows.signals) & (rows.rates > 0))
    places = table.columns.places
    if "signal" in places and "success" not in places and 0 < blanks < (rows.rates > 0).sum():
        notes.append(
            f"{counted(int(blanks), 'row has', 'rows have')} no value in "
            f"{shown(table.columns.names[places['signal']])}. If such a row is a lost packet, "
            "name that column with --column success=NAME."
        )
    logged_times = np.sort(rows.times[rows.rates != MISSED])
    if len(rows.times) and (len(counters) or table.reading.send_period):
        reader = Counters(survey)
        rows, counters = reader.as_sent(rows, counters), counters[:0].copy()
        notes += reader.notes
    has_counter = "counter" in places or bool(table.reading.send_period)
    if has_counter and len(rows.times) and "order" not in table.kinds_of_time:
        rows = with_silent_log(survey, rows, logged_times, notes)
        rows = with_silent_senders(survey, rows, notes)
    del logged_times
    is_addressed = "receiver" in table.columns.places and not table.columns.receivers_overhear
    if has_counter and is_addressed and survey.senders_to_others() & set(survey.sender_numbers):
        notes.append(
            "Some senders have other destinations too. If one counter serves them all, "
            "the packets to those are taken for losses here."
        )
    if rows.rates.all() and not has_counter:
        notes.append(
            "No packet is lost. If the log has only those that arrived, it needs a counter: "
            "name it with --column counter=NAME."
        )
    rows = in_order_of_time(rows)
    if "channel" in table.columns.places and not rows.channels.all():
        _assume_channels(rows, notes)
    return rows


def in_order_of_time(rows: Rows) -> Rows:
    is_in_order = (rows.times[1:] >= rows.times[:-1]).all()
    return rows if is_in_order else rows.take(np.argsort(rows.times, kind="stable"))


def _with_days(times: Floats) -> Floats:
    """A time of day that falls by more than half a day has passed midnight."""
    forward = slice(None, None, -1 if np.sign(np.diff(times)).sum() < 0 else 1)
    days = np.cumsum(np.diff(times[forward], prepend=0) < -_DAY / 2)
    return times + _DAY * days[forward]


def _restarts(rows: Rows, counts_slots: bool) -> bool:
    """Whether a clock goes over the same times again, as after a reboot or in each frame.

    Sorting would then part far more neighbours than there are steps back. Where rows are only out
    of order, it parts three at most for each.
    """
    if (rows.times[1:] >= rows.times[:-1]).all() or rows.times.min() > _UNIX_TIME:
        return False
    falls = parted = repeats = 0
    places: NDArray[np.intp] = np.flatnonzero(rows.rates >= 0)
    for own in groups(rows.links()[places]):
        if own_falls := np.count_nonzero(np.diff(times := rows.times[places[own]]) < 0):
            order = np.argsort(times, kind="stable")
            falls += int(own_falls)
            parted += int(np.count_nonzero(np.diff(order) != 1))
            repeats += int(np.count_nonzero(np.diff(times[order]) == 0))
    return bool(parted > 3 * falls or (counts_slots and repeats))


def _assume_channels(rows: Rows, notes: list[str]) -> None:
    """Gives a channel to each packet that has none, from those that its sender is known to use."""
    staying = hopping = nowhere = 0
    rng = np.random.default_rng(0)  # A log always reads the same.
    for own in groups(rows.senders):
        is_known = rows.channels[own] > 0
        known, blank = rows.channels[own[is_known]], own[~is_known]
        if not len(known):
            nowhere += len(blank)
        elif np.count_nonzero(np.diff(known)) > _HOPS * (len(known) - 1):
            # Dealt in turn, they would come at a steady pace on each link, as real losses do not.
            rows.channels[blank] = rng.permutation(np.resize(np.unique(known), len(blank)))
            hopping += len(blank)
        else:
            rows.channels[blank] = known[np.maximum(is_known.cumsum()[~is_known] - 1, 0)]
            staying += len(blank)
    for count, assumption in (
        (staying, "that of its sender's packet before it is assumed"),
        (
            hopping,
            "as the senders hop, such packets are spread evenly and at random over their channels, "
            "which then differ less than they really do",
        ),
        (nowhere, "their senders name none, so they stand for all channels"),
    ):
        if count:
            notes.append(f"The channel of {counted(count, 'packet')} is unknown: {assumption}.")
