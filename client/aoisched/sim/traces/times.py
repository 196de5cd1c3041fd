"""The times in a trace's cells, as programs and spreadsheets write them."""

import math
import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from aoisched.sim.files import shown
from aoisched.sim.traces.reading import DateOrder

DATED = {"zoned", "local"}
_UNIX_START = datetime(1970, 1, 1)
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_CLEAR_DATES = [
    re.compile(form)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"{_WEEKDAY}(?P<day>\d\d?)\.?[- /]{_MONTH}[- /](?P<year>\d{{4}}|\d\d)\b",
        rf"{_WEEKDAY}{_MONTH} +(?P<day>\d\d?),? +(?P<year>\d{{4}})",
    )
]
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b")
_TIME_OF_DAY = re.compile(
    r"(?:[t_, ]+(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s*([ap]m)?)?\s*"
    r"(z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?(?: ?[a-z]{3,5})?"
)
_GROUPED = re.compile(r"\d{1,3}([.,'\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?\s*([ap]m)?")


class UnclearDateError(ValueError):
    """A date such as 01/02/2018, whose order only another date or the user can settle."""


@lru_cache(maxsize=1 << 14)
def moment(text: str, order: DateOrder | None = None) -> tuple[float, str]:
    """Returns seconds, or a bare number as it is, and the kind: number, clock, zoned or local."""
    if ":" not in text and math.isfinite(number := _number(text)):
        return number, "number"
    try:
        try:
            date = datetime.fromisoformat(text)
        except ValueError:
            if clock := _CLOCK.fullmatch(lowered := text.strip().lower()):
                return _seconds_of(*clock.groups()), "clock"
            date = _date(lowered, order)
        if date.tzinfo:
            return date.timestamp(), "zoned"
        return (date - _UNIX_START).total_seconds(), "local"
    except UnclearDateError:
        raise
    except (ValueError, OverflowError):
        like = {None: "2018-01-11T16:32:22", "dmy": "31/01/2018 16:32", "mdy": "01/31/2018 16:32"}
        raise ValueError(
            f"{shown(text.strip())} is not a date like {like[order]}, a time of day or a number; "
            "--column time=none takes the order of the file"
        ) from None


def date_order(text: str) -> DateOrder | None:
    """Returns the date's order if only one fits. A two-digit year leaves it open."""
    if (found := _YEAR_LAST.match(text.strip())) and len(found[4]) == 4:
        first, second = int(found[1]), int(found[3])
        if min(first, second) <= 12 < max(first, second):
            return "dmy" if first > 12 else "mdy"
    return None


def is_clock(text: str) -> bool:
    return bool(_CLOCK.match(text.strip()))


def _number(text: str) -> float:
    """Reads a number, or returns NaN. A single point or comma is the decimal mark."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        if not (found := _GROUPED.fullmatch(text.strip())):
            return math.nan
        return float(text.replace(found[1], "").replace(",", "."))


def _seconds_of(first: str, second: str, third: str | None, fraction: str, half: str) -> float:
    rest = float((fraction or "0").replace(",", "."))
    if fraction and not third:  # A stopwatch's minutes and seconds.
        return 60 * int(first) + int(second) + rest
    return 3_600 * _hour(first, half) + 60 * int(second) + int(third or 0) + rest


def _hour(text: str | None, half: str | None) -> int:
    return int(text or 0) % 12 + 12 * (half == "pm") if half else int(text or 0)


def _date(text: str, order: DateOrder | None) -> datetime:
    if found := next(filter(None, (form.match(text) for form in _CLEAR_DATES)), None):
        year, month, day = found.group("year", "month", "day")
    elif found := _YEAR_LAST.match(text):
        day, mark, month, year = found.groups()
        # Those who write 01.02.2018 all put the day first.
        if order is None and (mark != "." or len(year) < 4):
            raise UnclearDateError(
                f"{shown(text)} is not a date whose month is clear; pass --date-order dmy or mdy"
            )
        day, month = (month, day) if order == "mdy" else (day, month)
    if not found or not (rest := _TIME_OF_DAY.fullmatch(text, found.end())):
        raise ValueError(text)
    hour, minute, second, half, utc, sign, hours_east, minutes_east = rest.groups()
    date = datetime(
        int(year) + 2000 * (len(year) == 2),
        int(month) if month.isdecimal() else _MONTHS.index(month) + 1,
        int(day),
        _hour(hour, half),
        int(minute or 0),
        tzinfo=UTC if utc or sign else None,
    )
    east = timedelta(hours=int(hours_east or 0), minutes=int(minutes_east or 0))
    seconds = timedelta(seconds=float((second or "0").replace(",", ".")))
    return date + seconds + (east if sign == "-" else -east)
