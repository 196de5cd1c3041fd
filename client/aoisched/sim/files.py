"""Reads the files that people write, and explains what is wrong with them."""

import codecs
import difflib
import gzip
import io
import os
import re
import tomllib
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Tag, ValidationError
from pydantic_core import ErrorDetails

Progress = Callable[[int, int], None]
"""A callback that gets the work done so far, and the total."""

_MOST_TOML_BYTES = 32 << 20
_MOST_PROBLEMS = 8
_MOST_KEYS_LISTED = 8
_MOST_SHRINKING = 1_100
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a ZIP archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"PAR1": "a Parquet file; save it as CSV",
    b"MATLAB ": "a MATLAB file; save its table as CSV, as `writetable` does",
    b"\x89HDF": "an HDF5 file; save its table as CSV",
    b"\x93NUMPY": "a NumPy array; save it as CSV",
    b"SQLite format 3\0": "a SQLite database; export its table as CSV",
    **dict.fromkeys(
        (b"\xfd7zXZ", b"BZh9", b"\x28\xb5\x2f\xfd"), "packed, and not by gzip; unpack it"
    ),
    **dict.fromkeys(
        (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\n\r\r\n"),
        "a packet capture; export its fields as CSV, as `tshark -T fields -E header=y` does",
    ),
}
# Unicode's categories of spaces, invisible marks, quotation marks, dashes and minus signs.
_LOOK_ALIKES = "Zs", "Cf", "Pi", "Pf", "Pd", "Sm"
# \0 marks the place of the syntax error in its line.
_SLIPS = {
    r"\0```": "remove the Markdown fence",
    r"\d\0%": "write a share as a fraction, such as 0.001 for 0.1%",
    r"\d\0,\d": "write a number without commas, such as 20000 or 1.5",
    r"\d\0[-–]\d": 'put a run in quotes, as in "0-3", and write a range as [10, 16]',
    r"\d\0[^\W\d]": 'put a time in quotes, as in "20ms", and write other numbers without a unit',
    r"=\0(True|False|TRUE|FALSE)": "write true and false in lower case",
    r"[{,]\0(}|#|$)": "write a { table } on one line, with no comma at its end",
}
# The parser's time and memory grow with the square of a key's parts.
_LONG_KEY = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){8}")
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\[\s\S]|""?(?!"))*+"*|"(?:[^"\\\n]|\\.)*+"?|'
    r"'''(?:[^']|''?(?!'))*+'*|'[^'\n]*+'?|#.*"
)


class InputError(ValueError):
    """A file or a setting is wrong. The message names the place and the cause."""


class Section(BaseModel):
    """A table of a TOML file. Unknown keys are refused, and no text is taken for a number."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


_Model = TypeVar("_Model", bound=Section)


@contextmanager
def opened(
    path: Path, most_bytes: int, errors: str
) -> Iterator[tuple[TextIO, Callable[[], tuple[int, int]]]]:
    """Opens a plain or gzipped file in UTF-8, UTF-16 or UTF-32. All line ends become \\n.

    With the text comes a function that tells how many bytes have been read, and of how many.
    """
    try:
        with path.open("rb") as file:
            size = unpacked = os.fstat(file.fileno()).st_size
            if (is_packed := file.peek(2)[:2] == b"\x1f\x8b") and size > 4:
                # Its last four bytes claim a size. They may be damaged, so they must be possible.
                file.seek(-4, os.SEEK_END)
                claimed = int.from_bytes(file.read(), "little")
                unpacked = claimed if claimed <= _MOST_SHRINKING * size else 0
                file.seek(0)
            source = _Limited(gzip.GzipFile(fileobj=file) if is_packed else file, most_bytes)
            if unpacked > most_bytes:
                raise _TooLongError
            buffered = io.BufferedReader(source, 1 << 16)
            for mark, what in _NOT_TEXT.items():
                if buffered.peek(len(mark)).startswith(mark):
                    raise InputError(f"{path} is not text, but {what}")
            text = io.TextIOWrapper(buffered, _encoding(buffered.peek(4)), errors)
            yield text, lambda: (file.tell(), size) if size else (source.count, 0)
    except _TooLongError:
        raise InputError(f"{path} is past the limit of {most_bytes >> 20} MiB") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged ({error})") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


class _TooLongError(Exception):
    pass


class _Limited(io.RawIOBase):
    def __init__(self, source: io.BufferedIOBase, most_bytes: int) -> None:
        self._source, self._most_bytes, self.count = source, most_bytes, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.count += (count := self._source.readinto(buffer))
        if self.count > self._most_bytes:
            raise _TooLongError
        return count


def read_text(path: Path, most_bytes: int) -> str:
    with opened(path, most_bytes, errors="strict") as (text, _):
        try:
            return text.read().lstrip("\ufeff")
        except UnicodeDecodeError as error:
            line = error.object.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: the text is not valid {text.encoding.upper()}; "
                "save it as UTF-8"
            ) from None


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of its first, ASCII, character.
    if len(content) > 1 and (content[0] == 0) != (content[1] == 0):
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8"


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, _MOST_TOML_BYTES)
    if _LONG_KEY.search(_STRING_OR_COMMENT.sub(lambda found: "s" * (found[0][0] != "#"), text)):
        raise InputError(f"{path}: a dotted key is past the limit of 8 parts")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_toml_hint(text, error)}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: it is nested too deeply") from None


def _toml_hint(text: str, error: ValueError) -> str:
    """Names the usual slip, or what a web page has left, at the place of a syntax error."""
    if not (place := re.search(r"at line (\d+), column (\d+)\)$", str(error))):
        return ""
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2]) - 1
    before, rest = line[:column].rstrip(), line[column:]
    if not rest[:1].isascii() and unicodedata.category(rest[0]) in _LOOK_ALIKES:
        return f"; retype the {unicodedata.name(rest[0], 'character').lower()} there"
    for pattern, hint in _SLIPS.items():
        if re.search(pattern, f"{before[-200:]}\0{rest[:20]}"):
            return f"; {hint}"
    return ""


def validated(
    model: type[_Model], data: Mapping[str, Any], source: str, *, secret: bool = False
) -> _Model:
    """Checks a file's data. With `secret`, no value or unknown key is shown in an error."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A mistyped key explains a missing one, so it comes first.
        found = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        lines = [_worded(problem, model, data, secret) for problem in found[:_MOST_PROBLEMS]]
        if len(found) > _MOST_PROBLEMS:
            lines.append(f"and {len(found) - _MOST_PROBLEMS} more")
        separator = "\n  " if len(lines) > 1 else " "
        raise InputError(f"{source}:{separator}{separator.join(lines)}") from None


def plain(text: str) -> str:
    """Escapes control characters, so that an id cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shown(value: object) -> str:
    """A value from a file, made short and safe for a message."""
    try:
        text = repr(value)
    except ValueError:
        return "a huge number"
    return text if len(text) <= 60 else f"{text[:57]}..."


def _worded(problem: ErrorDetails, model: type[Section], data: Any, secret: bool) -> str:
    steps, kind = problem["loc"], problem["type"]
    if kind == "extra_forbidden":
        key = str(steps[-1])
        hint = _hint(model, steps[:-1], key)
        named = "" if secret and not hint else f" {shown(key)}"
        steps = steps[:-1]
        is_settled = secret or (hint and not hint.startswith("; it belongs"))
        text = f"unknown key{named}{hint}{'' if is_settled else _keys_there(model, steps)}"
    elif kind == "missing":
        steps, text = steps[:-1], f"the key {steps[-1]!r} is missing"
    else:
        text = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
        value, is_top_level = problem["input"], len(steps) == 1
        if kind in ("model_type", "dict_type"):
            text = "should be a table"
            text += ", in single brackets" * (is_top_level and isinstance(value, list))
        elif kind == "list_type":
            text = "should be a list, in square brackets"
            if is_top_level and isinstance(value, dict):
                text = f"should be a list of tables; write [[{steps[0]}]]"
        if not secret and not isinstance(value, dict | list):
            text += f", not {shown(value)}"
        if kind in ("int_type", "float_type") and isinstance(value, str):
            text += "; write a number without quotes or a unit"
        elif kind == "model_type" and not secret and not isinstance(value, list):
            text += _keys_there(model, steps)
    place = _place(steps, data)
    return f"{place}: {text}" if place else text


def _place(steps: tuple[int | str, ...], data: Any) -> str:
    """Names a place in the file, as in "users, entry 2 (id 'pump'), holding_costs, entry 3"."""
    words = []
    for step in steps:
        if isinstance(step, int) and isinstance(data, list):
            data = data[step]
            named = isinstance(data, dict) and "id" in data
            words.append(f"entry {step + 1}" + (f" (id {shown(data['id'])})" if named else ""))
        elif isinstance(data, dict) and step in data:
            data = data[step]
            words.append(str(step) if str(step).isidentifier() else shown(step))
    return ", ".join(words)


def _hint(model: type[Section], steps: tuple[int | str, ...], key: str) -> str:
    """Suggests a similar key of the table at these steps, or the tables that do have this key."""
    tables, here = dict(_tables(model, ())), tuple(step for step in steps if isinstance(step, str))
    keys = tables[here].model_fields
    # A unit may have been added to the key or left off it, as in epoch_ms or snr.
    close = [own for own in keys if key.startswith(f"{own}_") or own.startswith(f"{key}_")]
    close = close[:1] or difflib.get_close_matches(key.lower(), keys, n=1, cutoff=0.72)
    close = close or [own for own in keys if own.partition("_")[:2] == key.partition("_")[:2]]
    homes = [path for path, table in tables.items() if key in table.model_fields]
    # A key that is right elsewhere is seldom a slip of the fingers, but for a plural's s.
    if close and (not homes or close[0].rstrip("s") == key.rstrip("s")):
        return f"; did you mean {close[0]!r}?"
    if here and (kinds := [path[-1] for path in homes if _is_other_kind(path, here)]):
        return f"; it is for {' or '.join(kinds)}"
    names = dict.fromkeys(".".join(filter(str.isidentifier, path)) for path in homes)
    places = [f"in {name}" if name else "at the top (before any table)" for name in names]
    return f"; it belongs {' or '.join(places)}" if places else ""


def _keys_there(model: type[Section], steps: tuple[int | str, ...]) -> str:
    keys = dict(_tables(model, ()))[tuple(s for s in steps if isinstance(s, str))].model_fields
    return f"; the keys here are {', '.join(keys)}" if len(keys) <= _MOST_KEYS_LISTED else ""


def _is_other_kind(path: tuple[str, ...], here: tuple[str, ...]) -> bool:
    """Whether they differ only in the tag of a union, which unlike a key has a space."""
    return " " in here[-1] and len(path) == len(here) and path[:-1] == here[:-1]


def _tables(annotation: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each section that a type holds, however deep, by its keys and its tags in unions."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield path, annotation
        for key, field in annotation.model_fields.items():
            yield from _tables(field.annotation, (*path, key))
    parts = get_args(annotation)
    for part in parts:
        yield from _tables(part, (*path, *(each.tag for each in parts if isinstance(each, Tag))))
