"""A mean that follows what has been measured lately."""

_KEPT = 0.9
"""The share of their weight that earlier measurements keep at each new one."""


class RecentMean:
    def __init__(self) -> None:
        self._total = self._weight = self.value = 0.0

    def note(self, total: float, weight: float = 1) -> None:
        """Takes the total of so many items. The mean is 0 until it has had any."""
        self._total = _KEPT * self._total + total
        self._weight = _KEPT * self._weight + weight
        if weight:
            self.value = self._total / self._weight
