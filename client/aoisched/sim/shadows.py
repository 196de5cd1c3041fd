"""Fades and bursts, which take a user or one of its links out for a while.

Each puts a ceiling on the rates, epoch by epoch: (1, n) for whole users, or (M, n) for their links.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from aoisched.sim.costs import Floats
from aoisched.sim.radios import Radio
from aoisched.sim.schema import Bursts, Fading, Steps, UserSection, bounds

# With so many, the time spent in deep fades is within 2% of Rayleigh's.
_PATHS = 32
# J₀(2π·doppler), the likeness of one epoch's fade to the next, first reaches 0 here.
_MEMORYLESS_DOPPLER = 0.38


class Shadow(Protocol):
    def next_ceilings(self) -> Floats: ...


class Fades:
    """Jakes's model: the sum of equal paths from all around, each with its own Doppler shift."""

    def __init__(
        self, dopplers: Floats, margins_db: Floats, rows: int, rng: np.random.Generator
    ) -> None:
        shape = rows, len(dopplers), _PATHS
        # One path in each sector, at an angle of the fade's own, so that no two fades keep step.
        angles = np.pi * (np.arange(_PATHS) + rng.random(shape)) / _PATHS
        self._turns = np.exp(2j * np.pi * dopplers[:, None] * np.cos(angles))
        self._paths = np.exp(2j * np.pi * rng.random(shape)) / np.sqrt(_PATHS)
        self._least_amplitudes = 10 ** (-margins_db / 20)

    def next_ceilings(self) -> Floats:
        self._paths *= self._turns
        return np.asarray(abs(self._paths.sum(axis=2)) > self._least_amplitudes, np.float64)

    def spare_db(self) -> Floats:
        """How far the power now lies above the least at which a packet gets through."""
        amplitudes = np.maximum(abs(self._paths.sum(axis=2)), 1e-9)
        return np.asarray(20 * np.log10(amplitudes / self._least_amplitudes))


class Blockages:
    """Gilbert–Elliott chains, each by itself."""

    def __init__(self, bursts: Sequence[Bursts], rows: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._ending = np.array([1 / each.mean_length for each in bursts])
        self._starting = np.array([1 / each.mean_gap for each in bursts])
        self._bad_rates = np.array([each.success_rate for each in bursts])
        bad_shares = self._starting / (self._starting + self._ending)
        self._bad = rng.random((rows, len(bursts))) < bad_shares

    def next_ceilings(self) -> Floats:
        chances = np.where(self._bad, self._ending, self._starting)
        self._bad ^= self._rng.random(chances.shape) < chances
        return np.where(self._bad, self._bad_rates, 1.0)


class Shadowed:
    def __init__(self, radio: Radio, shadows: Sequence[tuple[NDArray[np.intp], Shadow]]) -> None:
        """Each shadow comes with the users that it falls on."""
        self._radio = radio
        self._shadows = shadows

    def rates(self, epoch: int) -> Floats:
        rates = self._radio.rates(epoch).copy()
        for users, shadow in self._shadows:
            rates[:, users] = np.minimum(rates[:, users], shadow.next_ceilings())
        return rates

    def spare_db(self, shape: tuple[int, ...]) -> Floats:
        """Of each link's deepest fade in the latest epoch, and 0 for a link that does not fade."""
        spare = np.full(shape, np.inf)
        for users, shadow in self._shadows:
            if isinstance(shadow, Fades):
                spare[:, users] = np.minimum(spare[:, users], shadow.spare_db())
        return np.where(np.isinf(spare), 0.0, spare)


def shadowed(
    radio: Radio,
    users: Sequence[UserSection],
    channel_count: int,
    margin_rng: np.random.Generator,
    fade_rng: np.random.Generator,
    burst_rng: np.random.Generator,
) -> Radio:
    shadows: list[tuple[NDArray[np.intp], Shadow]] = []
    for rows, prefix in (1, ""), (channel_count, "link_"):
        if fading := {n: f for n, u in enumerate(users) if (f := getattr(u, f"{prefix}fading"))}:
            dopplers = np.array([each.doppler for each in fading.values()])
            margins = _margins([*fading.values()], margin_rng)
            shadows.append((np.array([*fading]), Fades(dopplers, margins, rows, fade_rng)))
        if bursts := {n: b for n, u in enumerate(users) if (b := getattr(u, f"{prefix}bursts"))}:
            shadows.append((np.array([*bursts]), Blockages([*bursts.values()], rows, burst_rng)))
    return Shadowed(radio, shadows) if shadows else radio


def _margins(fadings: Sequence[Fading], rng: np.random.Generator) -> Floats:
    margins = []
    # The users of one entry share its very table.
    for _, entry in groupby(fadings, key=id):
        first, *others = entry
        if isinstance(margin := first.margin_db, Steps):
            margins.append(np.linspace(margin.first, margin.last, 1 + len(others)))
        else:
            margins.append(rng.uniform(*bounds(margin), 1 + len(others)))
    return np.concatenate(margins)


def fade_doubts(users: Iterable[UserSection]) -> list[str]:
    """Of the fastest fade and the least margin, if they look like slips."""
    fades = [fade for user in users for fade in (user.fading, user.link_fading) if fade]
    doubts = []
    if (doppler := max((fade.doppler for fade in fades), default=0)) > _MEMORYLESS_DOPPLER:
        doubts.append(
            f"A doppler of {doppler:g} cycles an epoch leaves fades next to no memory. "
            "If that is in Hz, multiply it by the epoch in seconds."
        )
    if (margin := min((_least(fade.margin_db) for fade in fades), default=0)) < 0:
        out = -math.expm1(-(10 ** (-margin / 10)))
        doubts.append(
            f"A margin_db of {margin:g} leaves a link out {out:.0%} of the time. "
            "A link with power to spare has a positive one."
        )
    return doubts


def _least(margin: float | list[float] | Steps) -> float:
    return min((margin.first, margin.last) if isinstance(margin, Steps) else bounds(margin))
