"""How quickly a backlog has moved of late, and so when a call would be answered."""

_MEMORY = 0.9
_RETURN_SECONDS = 0.04
"""What a reply may need to reach its caller, whose own deadline is a little earlier than ours."""
_CAUTION_SECONDS = 1.0


class Mean:
    """Of recent durations."""

    def __init__(self) -> None:
        self._total = self._count = self.seconds = 0.0

    def note(self, seconds: float, count: int = 1) -> None:
        self._total = _MEMORY * self._total + seconds
        self._count = _MEMORY * self._count + count
        if count:
            self.seconds = self._total / self._count


class Pace:
    def __init__(self) -> None:
        self._cautious_until = 0.0
        self.forget()

    def forget(self) -> None:
        """The next backlog may be of other calls."""
        self.taking = Mean()
        """To take a call from gRPC."""
        self.beginning = Mean()
        """From the beginning of one call to that of the next."""
        self.answering = Mean()
        """From a call's beginning to its answer."""

    def is_cautious(self, now: float) -> bool:
        return now < self._cautious_until

    def is_late(
        self, now: float, deadline: float, ahead: int, slack: float = 0.0, caution: float = 1.0
    ) -> bool:
        """Whether the answer, behind so many other calls, would leave less than `slack` to spare.

        A margin, for a slow answer and for its return, is left only once calls have been late. A
        server that is merely busy can meet a far shorter deadline.
        """
        spare = deadline - now - ahead * self.beginning.seconds - self.answering.seconds
        if spare <= 0:
            self._cautious_until = now + _CAUTION_SECONDS
        margin = _RETURN_SECONDS + self.answering.seconds if self.is_cautious(now) else 0.0
        return spare < caution * max(slack, margin)
