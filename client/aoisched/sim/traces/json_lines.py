"""The fields of JSON objects, as cells: an object a line, or over many lines, or all in an array.

A nested field is named by its path, as in `rxInfo.gatewayId`. Each entry of a list makes a row.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from aoisched.sim.traces.columns import Columns
from aoisched.sim.traces.reading import Reading
from aoisched.sim.traces.servers import Server, server_of

Path = tuple[str, ...]
Numbered = tuple[int, dict[str, Any]]
"""An object, after the number of the line on which it starts."""

_SAMPLE_OBJECTS = 500
_MOST_SAMPLE_CHARACTERS = 4 << 20
_MOST_FIELDS = 1_000
_LONGEST_OBJECT = 1 << 20
# Numbers stay text, as they are in any other table.
_decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).raw_decode
_START = re.compile(r'\{\s*"')
_LINE_OF_TEXT = re.compile(r"^.*\w.*\n", re.MULTILINE)


def has_json(text: str) -> bool:
    return bool(_START.search(text))


def starts_as_json(text: str) -> bool:
    return bool(_START.match(text.lstrip("[ \t\n")))


class JsonLines:
    def __init__(self, blocks: Iterable[str], row_faults: Counter[str]) -> None:
        self.line = 1
        """The line on which the latest object starts."""
        self._row_faults, self._read = row_faults, 0
        self._objects = self._decoded(blocks)

    def look(self, reading: Reading) -> Columns:
        """Finds the fields in the first objects. Of a network server's events, uplinks count."""
        sample = self._sample()
        server = server_of(found for _, found in sample)
        # A home-made format may share a server's names, but for the counter that the user names.
        if server and (
            not reading.counter_column or any(server.is_uplink(found) for _, found in sample)
        ):
            self._objects = self._uplinks(self._objects, server)
            if not (sample := self._sample()):
                raise ValueError(f"none of these events of {server.name} is an uplink")
        self.line = sample[0][0] if sample else 1
        is_in_list: dict[Path, bool] = {}
        for _, found in sample:
            is_in_list.update(_fields(found))
        self._paths = list(is_in_list)[:_MOST_FIELDS]
        rows = [[_cells(found, path)[0] for path in self._paths] for _, found in sample]
        in_lists = {place for place, path in enumerate(self._paths) if is_in_list[path]}
        self._columns = Columns([*map(".".join, self._paths)], reading, rows, in_lists)
        return self._columns

    def records(self, places: Sequence[int]) -> Iterator[Sequence[str]]:
        """Yields each row's fields at these places. The place -1 gives an empty cell."""
        paths = [(at, self._paths[place]) for at, place in enumerate(places) if place >= 0]
        for line, found in self._objects:
            self.line, row, lists = line, [""] * len(places), {}
            for at, path in paths:
                if type(value := found.get(path[0])) is str and len(path) == 1:
                    row[at] = value
                elif len(values := _cells(found, path)) == 1:
                    row[at] = values[0]
                else:
                    lists[at] = values
            if not lists:
                yield row
                continue
            if len(set(map(len, lists.values()))) > 1:
                raise ValueError("the columns lie in lists of different lengths")
            for entry in zip(*lists.values(), strict=True):
                for at, value in zip(lists, entry, strict=True):
                    row[at] = value
                yield row

    def _sample(self) -> list[Numbered]:
        """Returns the first objects, without consuming them."""
        sample, most = [], self._read + _MOST_SAMPLE_CHARACTERS
        for each in islice(self._objects, _SAMPLE_OBJECTS):
            sample.append(each)
            if self._read > most:
                break
        self._objects = chain(sample, self._objects)
        return sample

    def _uplinks(self, objects: Iterator[Numbered], server: Server) -> Iterator[Numbered]:
        for line, event in objects:
            if server.is_uplink(event):
                yield line, event
            else:
                self._row_faults[f"no uplink of {server.name}; such a row is skipped"] += 1

    def _decoded(self, blocks: Iterable[str]) -> Iterator[Numbered]:
        """What stands between objects is passed over: commas, an MQTT topic, a logger's stamp."""
        text, line, fault = "", 1, None
        for block in blocks:
            text, end, counted, fault = text + block, 0, 0, None
            self._read += len(block)
            while (start := text.find("{", end)) >= 0:
                if start - end > 2:
                    self._pass_over(text[end:start])
                line, counted = line + text.count("\n", counted, start), start
                try:
                    found, end = _decode(text, start)
                except json.JSONDecodeError as error:
                    fault, end = error, start  # The next block may complete it.
                    break
                yield line, found
            else:
                self._pass_over(text[end:])
                line, end = line + text.count("\n", counted), len(text)
            if len(text := text[end:]) > _LONGEST_OBJECT:
                break
        if fault and len(text) > _LONGEST_OBJECT and _is_unfinished(fault):
            self.line = line
            raise ValueError("this object is past the limit of 1 MiB; write one for each packet")
        if fault and "\n" not in text and _is_unfinished(fault) and line > 1:
            self._row_faults["been cut off by the end of the file, and is skipped"] += 1
        elif fault:
            self.line = line
            hint = "; save the file as UTF-8" * ("\ufffd" in text.partition("\n")[0])
            raise ValueError(f"the object that starts here is not valid JSON: {fault.msg}{hint}")

    def _pass_over(self, text: str) -> None:
        if count := len(_LINE_OF_TEXT.findall(text[: text.rfind("\n") + 1])):
            self._row_faults["no JSON object; such a row is skipped"] += count


def _is_unfinished(fault: json.JSONDecodeError) -> bool:
    """Whether only the end of the text has stopped it, perhaps within a word or a string."""
    return len(fault.doc) - fault.pos <= len("false") or fault.msg.startswith("Unterminated")


def _fields(value: Any, path: Path = (), is_in_list: bool = False) -> Iterator[tuple[Path, bool]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _fields(inner, (*path, key), is_in_list)
    elif isinstance(value, list):
        for inner in value:
            yield from _fields(inner, path, True)
    elif value is not None:
        yield path, is_in_list


def _cells(value: Any, path: Path) -> list[str]:
    """Returns a cell for each entry of the lists along the path. An absent field is empty."""
    for depth, key in enumerate(path):
        if type(value) is list:
            path = path[depth:]
            break
        value = value.get(key) if type(value) is dict else None
    else:
        path = ()
    if type(value) is list:
        return [cell for entry in value for cell in _cells(entry, path)] or [""]
    return [value if type(value) is str else str(value) if type(value) is bool else ""]
