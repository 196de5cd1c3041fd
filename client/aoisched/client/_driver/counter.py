"""From a radio's slot counter to ticks, which never wrap; and which of them to believe.

Epochs that the scheduler has closed cannot be opened again. So a tick that leaps far ahead may be
a glitch, and moves nothing until the radio goes on from it.
"""

from aoisched.client._driver.absences import MOST_SLOTS, Calendar
from aoisched.client._errors import InvalidArgumentError, whole_number

REACH = 768
"""A tick more than so far ahead is a leap. With a frame, it is what the scheduler keeps open."""
_REACH_OF_A_WAIT = 65_536
_LOOKS_TO_TRUST = 16


class SlotCounter:
    def __init__(self, modulus: int | None) -> None:
        self.modulus = None if modulus is None else whole_number("modulus", modulus, 2, MOST_SLOTS)
        self.calendar = Calendar((), modulus)
        self.reported: int | None = None
        """The latest tick that has its report."""
        self.trusted: int | None = None
        """The latest that the radio has surely come to."""
        self.held: int | None = None
        """A leap that has been reported."""
        self._first = self._latest = self._previous = 0
        """Of the ticks that are believed, the least, and the two that were named last."""
        self._look = self._looks = self._longest_leap = 0

    @property
    def oldest(self) -> int:
        """The first tick whose report is still expected."""
        first = self._first if self.reported is None else self.reported + 1
        return max(first, (self.trusted or 0) - REACH)

    def tick(self, slot: int) -> int:
        """It changes nothing, and refuses a slot that is not after the latest report."""
        slot = whole_number("slot", slot, 0, (self.modulus or MOST_SLOTS) - 1)
        if self.trusted is None:
            return slot
        tick = self._unwrapped(slot, self.reported, self._latest, self._previous)
        reported = self.reported
        if self.held is not None and (_is_past(tick, reported) or self.is_leap(tick)):
            later = self._unwrapped(slot, self.held, self.held, self.held)
            if later > self.held - REACH:
                tick, reported = later, self.held
        if reported is not None and tick <= reported:
            raise InvalidArgumentError(self._not_after(slot, self.slot(reported)))
        return tick

    def slot(self, tick: int) -> int:
        return tick % self.modulus if self.modulus else tick

    def is_leap(self, tick: int, reach: int = REACH) -> bool:
        if self.trusted is None or tick <= self.trusted + reach:
            return False
        return tick > self.calendar.next_usable(self.trusted + 1) + reach

    def confirms_held(self, tick: int) -> bool:
        """If this tick goes on from a leap that was reported, that is now believed."""
        if (held := self.held) is None or tick <= held:
            return False
        self._longest_leap = max(self._longest_leap, held - (self.trusted or 0))
        self.held = None
        self.report(held)
        return True

    def look(self, tick: int) -> bool:
        """Whether it is believed. A radio that sends no reports moves on by many looks in a row."""
        if tick != self._look:
            self._looks = self._looks + 1 if 0 < tick - self._look <= REACH else 1
            self._look = tick
        if self.trusted is None or self._looks >= _LOOKS_TO_TRUST:
            self._trust(tick)
        elif self.is_leap(tick):
            return False
        else:
            self._name(tick)
        return True

    def wait(self, tick: int) -> bool:
        """Likewise. Who waits for a slot means it, unless that is unlike all that came before."""
        if self.is_leap(tick, max(_REACH_OF_A_WAIT, 4 * self._longest_leap)):
            return False
        self._trust(tick)
        return True

    def report(self, tick: int) -> None:
        self._trust(tick)
        self.reported, self._looks = tick, 0

    def _trust(self, tick: int) -> None:
        if self.trusted is None:
            self._first = self._latest = self._previous = tick
        self.trusted = tick
        self._name(tick)

    def _name(self, tick: int) -> None:
        if tick != self._latest:
            self._previous, self._latest, self._first = self._latest, tick, min(self._first, tick)
        if self.trusted is not None and tick < self.trusted - REACH:
            self.trusted = tick

    def _unwrapped(self, slot: int, reported: int | None, latest: int, previous: int) -> int:
        """The next tick of that number; or the last, if that is at most a quarter wrap back."""
        if (modulus := self.modulus) is None:
            return slot
        # Neither skipped reports nor one look far ahead may put the radio off by a whole wrap.
        earliest = min(latest - (modulus - 1) // 2, previous)
        if reported is not None:
            earliest = max(earliest, reported + 1)
        tick = earliest + (slot - earliest) % modulus
        if reported is None or not 0 <= reported - (tick - modulus) <= modulus // 4:
            return tick
        expected = min(latest, max(previous, reported))
        is_due = tick <= max(expected + modulus // 2, self.calendar.next_usable(reported + 1))
        return tick if is_due else tick - modulus

    def _not_after(self, slot: int, reported: int) -> str:
        hint = "ask for each slot before its report, and report it once, in order"
        if not self.modulus and 2 * slot < reported:
            hint = "if the counter wraps, give the driver its modulus"
        elif self.modulus and slot != reported:
            hint = "if the radio skips most of a wrap, declare those slots as an absence"
        return f"slot {slot} is not after slot {reported}, which has been reported; {hint}"


def _is_past(tick: int, reported: int | None) -> bool:
    return reported is not None and tick <= reported
