"""How far ahead a driver plans, and how much at a time."""

from aoisched.client._errors import whole_number

MOST_FRAME, MOST_LEAD = 256, 768
_PLANS_IN_TIME_TO_SHORTEN = 1_000
_PLANS_AFTER_STRAIN = 16


class LeadController:
    def __init__(self, frame: int, lead: int | None) -> None:
        self._frame = frame = whole_number("frame", frame, 1, MOST_FRAME)
        usual = frame if frame > 1 else 0
        self.lead = usual if lead is None else whole_number("lead", lead, 0, MOST_LEAD)
        self._least_lead = self.lead
        self._plans_in_time = self._plans_to_sit_out = 0
        self._has_missed = self._had_missed = self._has_grown = False

    @property
    def frame(self) -> int:
        """One call is under way at a time, so slow calls must bring long frames."""
        return max(self._frame, (self.lead - self._least_lead) // 2)

    def miss(self) -> None:
        """A slot had no plan."""
        self._has_missed = True

    def fail(self, *, is_strain: bool) -> None:
        """Plans just after a failure do not measure the round trip, so they move no lead."""
        plans = _PLANS_AFTER_STRAIN if is_strain else 1
        self._plans_to_sit_out = max(self._plans_to_sit_out, plans)

    def start_over(self) -> None:
        self.lead = self._least_lead

    def receive(self, *, was_overtaken: bool, delay: int) -> None:
        """A plan is late if its slot has gone by, or if slots keep coming that nobody planned.

        `delay` is the slots since its first. The plan after a late one is asked for too late for
        any lead, and is the longer for a longer one. So it counts only if it takes longer still.
        """
        is_catching_up, self._has_grown = self._has_grown and delay <= self.lead, False
        is_late = was_overtaken or (self._has_missed and self._had_missed)
        self._had_missed, self._has_missed = self._has_missed and not is_late, False
        self._plans_in_time = 0 if is_late else self._plans_in_time + 1
        if self._plans_to_sit_out:
            self._plans_to_sit_out -= 1
            self._had_missed = False
        elif is_late and not is_catching_up:
            self.lead, self._has_grown = min(2 * self.lead + 1, MOST_LEAD), True
        elif self._plans_in_time >= _PLANS_IN_TIME_TO_SHORTEN:
            self.lead, self._plans_in_time = max(self.lead * 3 // 4, self._least_lead), 0
