"""Checks the choice of columns against the first rows, and warns where they disagree."""

import re
from collections.abc import Iterator

from aoisched.sim.files import shown
from aoisched.sim.traces import cells
from aoisched.sim.traces.columns import STATUS_CODES, Columns

_FAULT_WORDS = re.compile(r"bad|err|fail|crc|fcs|los[st]|drop|miss|timeout|valid", re.IGNORECASE)


def column_warnings(columns: Columns) -> Iterator[str]:
    places = columns.places
    if "pdr" in places:
        return
    names = [shown(name) for name in columns.names]
    unused = columns.unused()
    for role, place in columns.rejected.items():
        if role not in places:
            is_bit = columns.is_lorawan and role == "success" and "ack" in names[place].lower()
            cause = "it is LoRaWAN's header bit" if is_bit else "its values do not fit"
            yield (
                f"{names[place]} is not taken for the {role}, as {cause}. "
                f"--column {role}=NAME overrules that."
            )

    counts_packets = "counter" in places
    if counts_packets and "stream" not in {*places, *columns.declined}:
        # Two more, since one pair of packets that are out of order can explain one.
        least = columns.successors(places["counter"]) + 2
        for place in unused:
            if columns.successors(places["counter"], place) >= least:
                yield (
                    f"The counter runs more evenly for each value of {names[place]} alone. If each "
                    "has its own counter, name that column with --column stream=NAME."
                )
    elif not counts_packets and "counter" not in columns.declined:
        for place in unused:
            if columns.successors(place) > max(len(columns.sample) / 2, 10):
                counts_packets = True
                yield (
                    f"{names[place]} mostly rises by 1 for each sender. If it counts packets, "
                    "name it with --column counter=NAME, and its gaps become losses."
                )

    if "success" not in places and "success" not in columns.declined:
        for place in unused:
            if _FAULT_WORDS.search(names[place]) and len(set(columns.cells_of(place))) == 2:
                yield (
                    f"Every row is taken for an arrival, but {names[place]} may mark failures. If "
                    "so, name it with --column success=NAME and give --success-value."
                )
    elif "success" in places and not columns.reading.success_value:
        name, values = names[places["success"]], columns.cells_of(places["success"])
        if columns.is_named("success", STATUS_CODES) and "0" in map(cells.name, values):
            yield f"In {name}, 0 is taken for a loss. If it means OK, pass --success-value 0."
        is_guess = not columns.reading.success_column
        if columns.is_named("success", "ack") and counts_packets and is_guess:
            yield (
                f"{name} is taken for the outcome. If it is a bit in the header of packets that "
                "all arrived, pass --column success=none."
            )
