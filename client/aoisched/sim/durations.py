"""Times in real units, as people write them and as they are shown."""

import re
from fractions import Fraction

_UNITS = {
    "h": Fraction(3_600),
    "min": Fraction(60),
    "s": Fraction(1),
    "ms": Fraction(1, 10**3),
    "us": Fraction(1, 10**6),
    "µs": Fraction(1, 10**6),  # The micro sign,
    "μs": Fraction(1, 10**6),  # and the Greek letter.
    "ns": Fraction(1, 10**9),
}
_SPELLED_OUT = {
    "hour": "h",
    "hr": "h",
    "minute": "min",
    "min": "min",
    "second": "s",
    "sec": "s",
    "millisecond": "ms",
    "msec": "ms",
    "microsecond": "us",
    "usec": "us",
}
_SHOWN_UNITS = "h", "min", "s", "ms", "µs"
_DURATION = re.compile(r"\s*([0-9]{0,20}\.?[0-9]{1,30}(?:[eE][-+]?[0-9]{1,2})?)\s*(\w+)\s*")


def seconds_in(text: str) -> Fraction:
    """Parses a time with its unit, or raises ValueError.

    The result is exact, so that 0.3 s is 3 epochs of 0.1 s and not a little less.
    """
    parts = _DURATION.fullmatch(text.lower())
    if not parts or (unit := _SPELLED_OUT.get(parts[2].removesuffix("s"), parts[2])) not in _UNITS:
        raise ValueError('should be a number and a unit (us, ms, s, min or h), such as "2.5ms"')
    return Fraction(parts[1]) * _UNITS[unit]


def epochs_in(text: str, epoch_seconds: float) -> Fraction:
    return seconds_in(text) / Fraction(repr(epoch_seconds))


def written(seconds: float) -> str:
    """Formats a time for a file, so that `seconds_in` reads it back as the same number."""
    for unit in ("s", "ms", "us"):
        text = f"{seconds / _UNITS[unit]:.12g}{unit}"
        if seconds >= _UNITS[unit] and float(seconds_in(text)) == seconds:
            return text
    return f"{seconds!r}s"


def time_text(epochs: float, epoch_seconds: float) -> str:
    """Formats a time for people: in real units if the epoch's length is known, or in epochs."""
    if not epoch_seconds:
        return _rounded(epochs)
    seconds = float(epochs * epoch_seconds)
    # 90 s reads better than 1.5 min, and 1 s better than 1,000 ms.
    fitting = (u for u in _SHOWN_UNITS if seconds >= _UNITS[u] * (2 if _UNITS[u] > 1 else 0.9995))
    unit = next(fitting, _SHOWN_UNITS[-1]) if seconds else "s"
    return f"{_rounded(seconds / _UNITS[unit])} {unit}"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
