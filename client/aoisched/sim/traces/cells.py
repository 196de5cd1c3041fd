"""The values in a trace's cells, as programs and spreadsheets write them."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache

from aoisched.sim.files import shown
from aoisched.sim.schema import MAX_ID_BYTES

NO_COUNTER = -1

_BLANKS = {"", "na", "n/a", "<na>", "nan", "null", "none", "-"}
_GOOD = "1 true t yes y ok success delivered received ack acked good pass crc_ok"
_BAD = (
    "0 -1 false f no n fail failed failure lost nack nak noack no_ack bad timeout dropped error "
    "crc_bad bad_crc crc_error"
)
_OUTCOMES = dict.fromkeys(_GOOD.split(), 1.0) | dict.fromkeys(_BAD.split(), 0.0)
_WHOLE_NUMBER = re.compile(r"0*(\d{1,18})([.,]0*)?")
_DECIMAL_COMMA = re.compile(r"\d+,\d+")
# Thousands may be grouped. But 1.000 may be one or a thousand, so it is neither.
_COUNTER = re.compile(
    r"(?!\d+[.,]000$)(\d{1,14}|\d{1,3}(?:[.,'\s]\d{3}){1,3})(?:[.,]00?)?|0x([0-9a-f]{1,12})|-1",
    re.IGNORECASE,
)
# A capture may list a value for each antenna after the first.
_SIGNAL = re.compile(r"([-+]?\d{1,5}(?:[.,]\d+)?(?:e[-+]?0?\d)?) ?(?:dbm?)?(?:,-\d+)*")
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[^\sa-z#]+[!?]")
_remembered = lru_cache(maxsize=1 << 14)


def is_blank(text: str) -> bool:
    return text.strip().lower() in _BLANKS or bool(_SPREADSHEET_ERROR.fullmatch(text.strip()))


@_remembered
def rate(text: str) -> float | None:
    if is_blank(text):
        return None
    number = text.strip().replace(",", ".")
    with suppress(ValueError):
        if 0 <= (value := float(number.removesuffix("%")) / (100 if "%" in number else 1)) <= 1:
            return value
    raise ValueError(f"pdr is {shown(text)}; it must be a number from 0 to 1")


@_remembered
def outcome(text: str) -> float | None:
    if is_blank(text):
        return None
    if (value := _OUTCOMES.get(name(text).lower())) is None:
        raise ValueError(
            f"success is {shown(text)}; it must be 1 or 0, or true or false, "
            "unless --success-value says what means success"
        )
    return value


def outcome_among(successes: Iterable[str]) -> Callable[[str], float | None]:
    """Reads these values as a success, and all others as a loss."""
    wanted = {name(text).casefold() or text.strip().casefold() for text in successes}

    @_remembered
    def read(text: str) -> float | None:
        # An error code of "none", or none at all, can be what means success.
        if is_blank(text):
            return 1.0 if text.strip().casefold() in wanted else None
        return float(name(text).casefold() in wanted)

    return read


@_remembered
def signal(text: str) -> float:
    """A signal strength, or NaN if the cell holds none."""
    found = _SIGNAL.fullmatch(text.strip().lower().replace("\u2212", "-"))
    return float(found[1].replace(",", ".")) if found else math.nan


def counter(text: str) -> int:
    if text.isdecimal() and len(text) <= 14:
        return int(text)
    if found := _COUNTER.fullmatch(text.strip()):
        if found[1]:
            return int(re.sub(r"\D", "", found[1]))
        return int(found[2], 16) if found[2] else NO_COUNTER
    if is_blank(text):
        return NO_COUNTER
    raise ValueError(f"the counter is {shown(text)}; it must be a whole number like 1234 or 0x4d2")


@_remembered
def name(text: str) -> str:
    """Reads the name of a node or a channel. 11.0 is 11, as spreadsheets often write it so."""
    if is_blank(text := text.strip("\0").strip()):  # Fields of fixed width are padded with NULs.
        return ""
    if "\ufffd" in text:
        raise ValueError(f"{shown(text)} is not valid UTF-8; save the file as UTF-8")
    if len(text.encode(errors="replace")) > MAX_ID_BYTES or _has_surrogates(text):
        raise ValueError(f"{shown(text)} is not a name of up to {MAX_ID_BYTES} bytes of UTF-8")
    if number := _WHOLE_NUMBER.fullmatch(text):
        return str(int(number[1]))
    return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text


def _has_surrogates(text: str) -> bool:
    return any("\ud800" <= character <= "\udfff" for character in text)


@_remembered
def channels(text: str) -> tuple[str, ...]:
    """Reads one channel, or a list like [11, 12]."""
    if listed := re.fullmatch(r"\s*\[(.*)\]\s*", text):
        return tuple(map(name, re.findall(r"[^\s,;'\"]+", listed[1]))) or ("",)
    return (name(text),)


def in_order(names: Iterable[str]) -> list[str]:
    return sorted(set(names) - {""}, key=lambda name: (len(name), name))


def some(names: list[str], most: int = 20) -> str:
    listed = ", ".join(shown(name)[1:].removesuffix("'") for name in names[:most])
    return listed + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counted(count: int, one: str, many: str = "") -> str:
    """Formats a count with its noun, as in "1 row has" or "2 rows have"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"
