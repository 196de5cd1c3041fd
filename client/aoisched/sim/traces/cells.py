"""The values in a trace's cells, as programs and spreadsheets write them."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

from aoisched.sim.files import InputError, shown
from aoisched.sim.schema import MAX_ID_BYTES

_BLANKS = {"", "na", "n/a", "<na>", "nan", "null", "none", "-"}
_OUTCOMES = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "ok", "success", "delivered", "received"), 1.0),
    **dict.fromkeys(("0", "false", "f", "no", "n", "fail", "failed", "failure", "lost"), 0.0),
}
_WHOLE_NUMBER = re.compile(r"0*(\d{1,18})([.,]0*)?")
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
_DAY_FIRST = re.compile(r"(\d\d)\.(\d\d)\.(\d{4})\b")
_remembered = lru_cache(maxsize=1 << 14)


def is_blank(text: str) -> bool:
    return text.strip().lower() in _BLANKS or bool(_SPREADSHEET_ERROR.fullmatch(text.strip()))


@_remembered
def moment(text: str) -> tuple[float, str]:
    """Seconds, or the number as it stands; and whether it was "zoned", "local" or a "number"."""
    text = text.strip()
    with suppress(ValueError):
        if math.isfinite(number := float(text.replace(",", "."))):
            return number, "number"
    try:
        date = datetime.fromisoformat(_as_iso(text))
        zoned = date if date.tzinfo else date.replace(tzinfo=UTC)
        return zoned.timestamp(), "zoned" if date.tzinfo else "local"
    except (ValueError, OverflowError):
        raise ValueError(
            f"{shown(text)} is not a date like 2018-01-11T16:32:22, or a number"
        ) from None


def _as_iso(text: str) -> str:
    """A date like 01/02/2018 is left to be refused, as nobody can tell its month."""
    if text[4:5] != "-":
        text = _DAY_FIRST.sub(r"\3-\2-\1", text).replace("/", "-")
    return text.replace(" UTC", "Z")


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
        raise ValueError(f"success is {shown(text)}; it must be 1 or 0, or true or false")
    return value


@_remembered
def name(text: str) -> str:
    """A node or a channel. Tables with gaps are often saved with 11.0 for 11."""
    if is_blank(text := text.strip()):
        return ""
    if "\ufffd" in text or len(text.encode(errors="replace")) > MAX_ID_BYTES:
        raise InputError(f"{shown(text)} is not a name of up to {MAX_ID_BYTES} bytes of UTF-8")
    return str(int(number[1])) if (number := _WHOLE_NUMBER.fullmatch(text)) else text


@_remembered
def channels(text: str) -> tuple[str, ...]:
    """One, or a list like [11, 12]."""
    if listed := re.fullmatch(r"\s*\[(.*)\]\s*", text):
        return tuple(map(name, re.findall(r"[^\s,;'\"]+", listed[1]))) or ("",)
    return (name(text),)
