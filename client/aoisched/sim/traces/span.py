"""The stretch of time that a replay covers, and what is odd about it."""

from datetime import UTC, datetime

import numpy as np

from aoisched.sim.costs import Floats
from aoisched.sim.files import InputError
from aoisched.sim.traces import cells
from aoisched.sim.traces.survey import Survey
from aoisched.sim.traces.times import DATED, moment

_LONG_SHARE = 0.1
_SLACK_SECONDS = 600
_KINDS = {"number": "numbers", "clock": "times of day"}


class Span:
    def __init__(self, survey: Survey, times: Floats) -> None:
        """`times` are those of the rows that are replayed, in order."""
        self._kinds = kinds = survey.table.kinds_of_time
        self.start, self.stop = survey.first, survey.last
        self.notes: list[str] = []
        if kinds in ({"order"}, {"clock"}):
            self.start, self.stop = float(times[0]), float(times[-1])
        if kinds == {"order"}:
            return
        if len(kinds) > 1:
            if kinds != DATED:
                found = " and ".join(sorted({_KINDS.get(kind, "dates") for kind in kinds}))
                raise InputError(f"{survey.table.path}: the times are a mix of {found}")
            self.notes.append("Only some rows give a time zone. The others are taken to be in UTC.")
        gaps = np.diff(np.unique([self.start, *times[:: len(times) // 100_000 + 1], self.stop]))
        if kinds <= DATED:
            self._heed_header(survey, gaps.max(initial=0))
        self._note_gaps(gaps, survey.table.has_packets)

    def __str__(self) -> str:
        return self._between(self.start, self.stop)

    def _between(self, start: float, stop: float) -> str:
        if "order" in self._kinds:
            return "in the order of the file"
        if "number" in self._kinds:
            return f"times {start:.15g} to {stop:.15g}"
        form = "%H:%M:%S" if "clock" in self._kinds else "%Y-%m-%d %H:%M"
        return f"{_date(start, form)} to {_date(stop, form)} ({_duration(stop - start)})"

    def _heed_header(self, survey: Survey, longest_gap: float) -> None:
        start = _header_time(survey, "start_date", self.start)
        stop = _header_time(survey, "stop_date", self.stop)
        early, late, length = self.start - start, stop - self.stop, self.stop - self.start
        least, most = -min(length / 100, _SLACK_SECONDS), max(longest_gap, _LONG_SHARE * length)
        if stop > start and least <= min(early, late) and max(early, late) <= most:
            self.start, self.stop = start, stop
        elif early or late:
            is_shift = abs(early + late) < _SLACK_SECONDS < abs(early) <= 14 * 3600
            cause = ", as if in another time zone" if is_shift else ""
            self.notes.append(
                f"The header says {self._between(start, stop)}, and the rows disagree{cause}. "
                "The rows' span is used."
            )

    def _note_gaps(self, gaps: Floats, has_packets: bool) -> None:
        length = self.stop - self.start
        if len(gaps) and len(long := gaps[gaps > max(_LONG_SHARE * length, 5 * np.median(gaps))]):
            effect = "The replay skips that." if has_packets else "The last rates hold meanwhile."
            share = long.sum() / length
            self.notes.append(
                f"{share:.0%} of the span lies in long stretches with no rows. {effect}"
            )


def _header_time(survey: Survey, key: str, default: float) -> float:
    if cells.is_blank(text := str(survey.table.header.get(key))):
        return default
    try:
        return moment(text, survey.table.date_order)[0]
    except ValueError as error:
        raise InputError(f"{survey.table.path}, the header's {key}: {error}") from None


def _date(seconds: float, form: str) -> str:
    try:
        return datetime.fromtimestamp(seconds, UTC).strftime(form)
    except (ValueError, OverflowError, OSError):
        return f"{seconds:.15g}"


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 3 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"
