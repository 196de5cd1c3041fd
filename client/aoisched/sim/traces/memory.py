"""How much a loss in a log says about the next packet."""

import math
from typing import NamedTuple

import numpy as np

from aoisched.sim.traces.trace import Trace

_LEAST_LOSSES = 20
_DEVIATIONS = 3
_LEAST_EXCESS = 0.02


class Memory(NamedTuple):
    losses: int
    """The number of losses that another packet follows."""
    repeated: float
    """The share of those losses after which the next packet is lost too."""
    independent: float
    """That share if losses were independent, at each link's own rate."""

    @property
    def is_clear(self) -> bool:
        error = math.sqrt(self.independent * (1 - self.independent) / self.losses)
        return self.repeated - self.independent > max(_DEVIATIONS * error, _LEAST_EXCESS)


def memory_of(trace: Trace, *, across_channels: bool = False) -> Memory:
    """Looks at each link's next packet, or with `across_channels` at each user's."""
    links, is_lost = trace.links()[trace.logged], trace.rates[trace.logged] == 0
    keys = trace.users[trace.logged] if across_channels else links
    order = np.argsort(keys, kind="stable")
    pairs = np.flatnonzero(is_lost[order][:-1] & (np.diff(keys[order]) == 0))
    if not len(pairs):
        return Memory(0, 0, 0)
    lost, following = order[pairs], order[pairs + 1]
    link, is_same = links[following], links[lost] == links[following]
    chances = (np.bincount(links, is_lost)[link] - is_same) / (np.bincount(links)[link] - is_same)
    return Memory(len(pairs), float(is_lost[following].mean()), float(chances.mean()))


def memory_text(trace: Trace) -> list[str]:
    if not trace.has_packets:
        return ["Memory: unknown, as a row sums up many packets. A replay draws each loss anew."]
    found = {"the link's next packet": memory_of(trace)}
    if len(trace.channel_ids) > 1:
        found["the user's next, on any channel,"] = memory_of(trace, across_channels=True)
    if max(memory.losses for memory in found.values()) < _LEAST_LOSSES:
        verdict = "there are too few losses to tell"
    elif any(m.losses >= _LEAST_LOSSES and m.is_clear for m in found.values()):
        verdict = "losses come in bursts"
    else:
        verdict = "a loss makes the next no likelier, as far as this log can show"
    return [f"Memory: {verdict}."] + [
        f"After a loss, {which} is lost {memory.repeated:.0%} of the time; "
        f"{memory.independent:.0%} with no memory.{_runs(memory)}"
        for which, memory in found.items()
        if memory.losses
    ]


def _runs(memory: Memory) -> str:
    if max(memory.repeated, memory.independent) == 1:
        return ""
    real, independent = (1 / (1 - share) for share in (memory.repeated, memory.independent))
    return f" A run of losses is {real:,.1f} long, against {independent:,.1f}."
