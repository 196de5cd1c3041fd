"""From a radio's slot counter to ticks, which never wrap."""

import operator

from aoisched.client._errors import InvalidArgumentError, wrong

MOST_SLOTS = 2**62


def whole_number(field: str, value: int, least: int, most: int) -> int:
    try:
        if least <= (number := operator.index(value)) <= most:
            return number
    except TypeError:
        pass
    raise wrong(field, value, f"an integer from {least:,} to {most:,}")


class Slots:
    def __init__(self, modulus: int | None) -> None:
        self._modulus = None if modulus is None else whole_number("modulus", modulus, 2, 2**62)
        self.reported: int | None = None
        """The latest tick that has its report."""
        self._latest: int | None = None

    def tick(self, slot: int) -> int:
        """A slot is the earliest tick of that number that has no report yet."""
        slot = whole_number("slot", slot, 0, (self._modulus or 2**62) - 1)
        if self._latest is None:
            self._latest = slot
        if self._modulus is None:
            if self.reported is not None and slot <= self.reported:
                raise InvalidArgumentError(
                    f"slot {slot} is not after slot {self.reported}, which has been reported; "
                    "if the counter wraps, give the driver its modulus"
                )
            return slot
        # A radio that skips its reports must not be left a whole wrap behind.
        earliest = self._latest - (self._modulus - 1) // 2
        if self.reported is not None:
            earliest = max(earliest, self.reported + 1)
        tick = earliest + (slot - earliest) % self._modulus
        self._latest = max(self._latest, tick)
        return tick
