"""The users' holding costs, h_n(s).

The tables lie end to end in one array, so one long table does not pad the others.
"""

from collections.abc import Sequence

import numpy as np

from aoisched.core.arrays import Floats, Ints

Layout = tuple[Floats, Ints, Ints]
"""The tables as kernels take them: the costs, the starts and the lengths."""


class CostTables:
    """`costs[starts[n] + s - 1]` is h_n(s), for s from 1 to `lengths[n]`."""

    def __init__(self, costs: Floats, lengths: Ints) -> None:
        self.costs = costs
        self.lengths: Ints = lengths
        self.ends = np.cumsum(lengths)
        self.starts = self.ends - lengths
        self.before_starts: Ints = self.starts - 1
        self.layout: Layout = costs, self.starts, lengths
        self.last_costs = costs[self.ends - 1]
        self.longest = int(lengths.max(initial=1))
        # S·h(S) − H(S), the most that a delivery can be worth to each user.
        self.greatest_worth = self.user_sums(np.repeat(self.last_costs, lengths) - costs)

    @classmethod
    def of(cls, tables: Sequence[Sequence[float] | Floats]) -> "CostTables":
        lengths = np.array([len(table) for table in tables], dtype=np.int64)
        costs, end = np.empty(lengths.sum()), 0
        for table in tables:  # np.concatenate would hold up other threads for milliseconds.
            start, end = end, end + len(table)
            costs[start:end] = table
        return cls(costs, lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    def table(self, user: int) -> Floats:
        return self.costs[self.starts[user] : self.ends[user]]

    def positions(self, ages: Ints) -> Ints:
        """Where each user's age, on the last axis, is in the tables. It stops at S_n."""
        return self.before_starts + np.minimum(ages, self.lengths)

    def rises(self) -> Floats:
        """h(s + 1) − h(s) for every entry; 0 at the end of a table."""
        rises = np.zeros_like(self.costs)
        rises[:-1] = np.diff(self.costs)
        rises[self.ends - 1] = 0
        return rises

    def user_sums(self, entries: Floats) -> Floats:
        return np.add.reduceat(entries, self.starts) if len(self) else np.empty(0)
