"""Fades and bursts, which cut off a user or one of its links for a while.

Each such impairment gives a maximum success rate in each epoch. Its shape is (1, n) if it affects
all links of its n users alike, and (M, n) if it affects each link independently.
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

# With this many paths, the time spent in deep fades is within 2% of Rayleigh's.
_PATHS = 32
# J₀(2π·doppler), the correlation of a fade between adjacent epochs, first reaches 0 here.
_MEMORYLESS_DOPPLER = 0.38


class Impairment(Protocol):
    def next_max_rates(self) -> Floats: ...


class Fades:
    """Jakes's model: the sum of equal paths from all around, each with its own Doppler shift."""

    def __init__(
        self, dopplers: Floats, margins_db: Floats, rows: int, rng: np.random.Generator
    ) -> None:
        shape = rows, len(dopplers), _PATHS
        # One path in each sector, at an angle of the fade's own, so that fades are uncorrelated.
        angles = np.pi * (np.arange(_PATHS) + rng.random(shape)) / _PATHS
        self._turns = np.exp(2j * np.pi * dopplers[:, None] * np.cos(angles))
        self._paths = np.exp(2j * np.pi * rng.random(shape)) / np.sqrt(_PATHS)
        self._least_amplitudes = 10 ** (-margins_db / 20)

    def next_max_rates(self) -> Floats:
        self._paths *= self._turns
        return np.asarray(abs(self._paths.sum(axis=2)) > self._least_amplitudes, np.float64)

    def margins_db(self) -> Floats:
        """Returns how far the power now lies above the level at which packets are lost."""
        amplitudes = np.maximum(abs(self._paths.sum(axis=2)), 1e-9)
        return np.asarray(20 * np.log10(amplitudes / self._least_amplitudes))


class Blockages:
    """Independent Gilbert–Elliott chains."""

    def __init__(self, bursts: Sequence[Bursts], rows: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._ending = np.array([1 / each.mean_length for each in bursts])
        self._starting = np.array([1 / each.mean_gap for each in bursts])
        self._bad_rates = np.array([each.success_rate for each in bursts])
        bad_shares = self._starting / (self._starting + self._ending)
        self._bad = rng.random((rows, len(bursts))) < bad_shares

    def next_max_rates(self) -> Floats:
        chances = np.where(self._bad, self._ending, self._starting)
        self._bad ^= self._rng.random(chances.shape) < chances
        return np.where(self._bad, self._bad_rates, 1.0)


class Impaired:
    def __init__(
        self, radio: Radio, impairments: Sequence[tuple[NDArray[np.intp], Impairment]]
    ) -> None:
        """Each impairment is paired with the positions of the users that it affects."""
        self._radio = radio
        self._impairments = impairments

    def rates(self, epoch: int) -> Floats:
        rates = self._radio.rates(epoch).copy()
        for users, impairment in self._impairments:
            rates[:, users] = np.minimum(rates[:, users], impairment.next_max_rates())
        return rates

    def margins_db(self, shape: tuple[int, ...]) -> Floats:
        """Returns each link's least fade margin in the latest epoch, or 0 if it does not fade."""
        margins = np.full(shape, np.inf)
        for users, impairment in self._impairments:
            if isinstance(impairment, Fades):
                margins[:, users] = np.minimum(margins[:, users], impairment.margins_db())
        return np.where(np.isinf(margins), 0.0, margins)


def with_impairments(
    radio: Radio,
    users: Sequence[UserSection],
    channel_count: int,
    margin_rng: np.random.Generator,
    fade_rng: np.random.Generator,
    burst_rng: np.random.Generator,
) -> Radio:
    impairments: list[tuple[NDArray[np.intp], Impairment]] = []
    for rows, prefix in (1, ""), (channel_count, "link_"):
        if fading := {n: f for n, u in enumerate(users) if (f := getattr(u, f"{prefix}fading"))}:
            dopplers = np.array([each.doppler for each in fading.values()])
            margins = _margins([*fading.values()], margin_rng)
            impairments.append((np.array([*fading]), Fades(dopplers, margins, rows, fade_rng)))
        if bursts := {n: b for n, u in enumerate(users) if (b := getattr(u, f"{prefix}bursts"))}:
            impairments.append(
                (np.array([*bursts]), Blockages([*bursts.values()], rows, burst_rng))
            )
    return Impaired(radio, impairments) if impairments else radio


def _margins(fadings: Sequence[Fading], rng: np.random.Generator) -> Floats:
    margins = []
    # The users of one entry share the same `Fading` object.
    for _, entry in groupby(fadings, key=id):
        first, *others = entry
        if isinstance(margin := first.margin_db, Steps):
            margins.append(np.linspace(margin.first, margin.last, 1 + len(others)))
        else:
            margins.append(rng.uniform(*bounds(margin), 1 + len(others)))
    return np.concatenate(margins)


def fade_warnings(users: Iterable[UserSection]) -> list[str]:
    """Warns if the highest Doppler shift or the lowest margin looks like a typing mistake."""
    fades = [fade for user in users for fade in (user.fading, user.link_fading) if fade]
    warnings = []
    if (doppler := max((fade.doppler for fade in fades), default=0)) > _MEMORYLESS_DOPPLER:
        warnings.append(
            f"A doppler of {doppler:g} cycles an epoch leaves fades next to no memory. "
            "If that is in Hz, multiply it by the epoch in seconds."
        )
    if (margin := min((_least(fade.margin_db) for fade in fades), default=0)) < 0:
        out = -math.expm1(-(10 ** (-margin / 10)))
        warnings.append(
            f"A margin_db of {margin:g} leaves a link out {out:.0%} of the time. "
            "A link with power to spare has a positive one."
        )
    return warnings


def _least(margin: float | list[float] | Steps) -> float:
    return min((margin.first, margin.last) if isinstance(margin, Steps) else bounds(margin))
