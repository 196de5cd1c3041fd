"""Reads the files that people write, and words what is wrong with them."""

import codecs
import difflib
import gzip
import tomllib
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

_MOST_TOML_BYTES = 32 << 20
_MOST_PROBLEMS = 8
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class InputError(ValueError):
    """A file or a setting is wrong. The message names the place and the cause."""


class Section(BaseModel):
    """A table of a TOML file. Unknown keys are refused, and no text is taken for a number."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


_Model = TypeVar("_Model", bound=Section)


def read_text(path: Path, most_bytes: int) -> str:
    """Plain or gzipped; UTF-8, UTF-16 or UTF-32; with any line ends, which become \\n."""
    try:
        with path.open("rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            content = source.read(most_bytes + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged ({error})") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(content) > most_bytes:
        raise InputError(f"{path} is past the limit of {most_bytes >> 20} MiB")
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the text is not valid {encoding.upper()}; save it as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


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
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: it is nested too deeply") from None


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
        close = difflib.get_close_matches(key, sorted(_keys(model) - {key}), n=1)
        named = "" if secret and not close else f" {shown(key)}"
        hint = f"; did you mean {close[0]!r}?" if close else ""
        steps, text = steps[:-1], f"unknown key{named}{hint}"
    elif kind == "missing":
        steps, text = steps[:-1], f"the key {steps[-1]!r} is missing"
    else:
        text = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if kind in ("model_type", "dict_type"):
            text = "should be a table"
        if not secret and not isinstance(problem["input"], dict | list):
            text += f", not {shown(problem['input'])}"
    place = _place(steps, data)
    return f"{place}: {text}" if place else text


def _place(steps: tuple[int | str, ...], data: Any) -> str:
    """As in "users, entry 2 (id 'pump'), holding_costs, entry 3"."""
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


def _keys(annotation: Any) -> set[str]:
    """All keys of the sections that a type holds, however deep."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        fields = annotation.model_fields
        return set(fields).union(*(_keys(field.annotation) for field in fields.values()))
    return set[str]().union(*map(_keys, get_args(annotation)))
