"""The absences that a radio has not declared, as far as its reports give them away.

Plans are made as if each of their epochs could be used. If the same few are passed over in every
frame, the same users are too. So the driver looks for a period in that, and plans around it.
"""

from aoisched.client._driver.absences import Absence, Calendar

WINDOW = 4_096
_WHOLE = (1 << WINDOW) - 1
_MOST_PERIOD = 1_024
_LEAST_REPEATS = 3
_LEAST_SPAN = 32
_NOTABLE_SHARE = 0.1


class IdleSlotDetector:
    """Bit n of a mask stands for n ticks before the latest. Some ticks are in neither mask."""

    def __init__(self) -> None:
        self.calendar = Calendar(())
        self.summary = ""
        """What there is to tell, if anything."""
        self._used = self._wasted = 0
        self._latest = self._next_search = 0

    def note(self, tick: int, *, used: bool) -> None:
        """Ticks come in their order. Nothing is kept until one has been wasted."""
        if not self._wasted:
            if used:
                return
            self._used, self._latest, self._next_search = 0, tick, tick + _LEAST_SPAN
        gap, self._latest = min(tick - self._latest, WINDOW), tick
        self._used = (self._used << gap | used) & _WHOLE
        self._wasted = (self._wasted << gap | (not used)) & _WHOLE
        if used and self.calendar.absent(tick):
            [habit] = self.calendar.absences
            self._adopt(habit.period)
        elif tick >= self._next_search or not self._wasted:
            span = (self._used | self._wasted).bit_length()
            self._next_search = tick + max(span // 4, _LEAST_SPAN // 2)
            self._adopt(self._period(span))

    def _period(self, span: int) -> int:
        """The shift under which used and wasted ticks clash least, or 0 if they clash under all."""
        used, wasted, known = self._used, self._wasted, self._used | self._wasted
        if (rarer := min(used.bit_count(), wasted.bit_count())) < _LEAST_REPEATS:
            return 0
        best, to_beat = 0, 1.0
        for period in range(2, min(span // _LEAST_REPEATS, _MOST_PERIOD) + 1):
            clashes = (used & wasted >> period | wasted & used >> period).bit_count()
            if 2 * clashes > rarer or (pairs := (known & known >> period).bit_count()) < rarer:
                continue
            if clashes / pairs < to_beat:
                # A multiple of the period must not win by chance.
                best, to_beat = period, 0.75 * clashes / pairs
                if not clashes:
                    break
        return best

    def _adopt(self, period: int) -> None:
        idle = []
        if period:
            comb = sum(1 << back for back in range(0, WINDOW, period))
            for back in range(period):
                wasted = (self._wasted >> back & comb).bit_count()
                if wasted >= _LEAST_REPEATS and not self._used >> back & comb:
                    idle.append((self._latest - back) % period)
        if idle or self.calendar.absences:
            self.calendar = Calendar([Absence(period, idle)] if idle else ())
        wasted, known = self._wasted.bit_count(), (self._used | self._wasted).bit_count()
        if idle:
            self.summary = (
                f"{len(idle)} of every {period} slots go unreported or unused, so they are no "
                "longer planned; declare them as an absence"
            )
        elif known >= _LEAST_SPAN and wasted >= _NOTABLE_SHARE * known:
            self.summary = (
                "over a tenth of the planned slots go unreported or unused; "
                "if nobody can send in them, declare them as an absence"
            )
        else:
            self.summary = ""
