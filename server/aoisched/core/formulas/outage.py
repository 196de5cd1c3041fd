"""The belief that a user, a channel or a link is in an outage: predict, update and learn.

Each such *part* is up, or in an outage of one of a few kinds k, whose mean lengths are L_k. A
packet arrives with the chance ρ·u_user·u_channel·u_link, where u is the belief that a part is up.
"""

from typing import NamedTuple

from aoisched.core import tuning
from aoisched.core.arrays import Cube, Floats
from aoisched.jit import routine

OUT, SHARES, ONSETS = range(3)


class Parts(NamedTuple):
    kinds: Cube
    """Three matrices of (kinds, parts):

    OUT     b_k, the belief that the part is in an outage of that kind
    SHARES  the share of its recent time that it has spent in such outages
    ONSETS  a_k, the chance that one begins in a tick in which the part is up
    """
    up: Floats
    """u = 1 − Σ_k b_k."""
    ends: Floats
    """1/L_k, the chance that an outage ends in a tick."""


@routine
def predict(parts: Parts) -> None:
    """One tick passes."""
    out, up, onsets = parts.kinds[OUT], parts.up, parts.kinds[ONSETS]
    for k in range(len(out)):
        stays = 1 - parts.ends[k]
        for p in range(len(up)):
            out[k, p] = out[k, p] * stays + up[p] * onsets[k, p]
    recount(parts)


@routine
def update(parts: Parts, p: int, surprise: float) -> None:
    """By Bayes' rule: `surprise` is 0 after an answer, and after a miss one over its chance."""
    up = 1.0
    for k in range(len(parts.ends)):
        parts.kinds[OUT, k, p] *= surprise
        up -= parts.kinds[OUT, k, p]
    parts.up[p] = max(up, 0.0)


@routine
def learn(parts: Parts, step: float) -> None:
    """The share of time in each kind is a fading mean of b_k, and the onsets follow from it.

    Where losses have no memory, the shares sink.
    """
    out, shares, onsets = parts.kinds[OUT], parts.kinds[SHARES], parts.kinds[ONSETS]
    count = len(parts.up)
    for k in range(len(out)):
        now = usual = 1e-300
        for p in range(count):
            now, usual = now + out[k, p], usual + shares[k, p]
        # Together the peers see many outages of a short kind, and so learn its level sooner.
        speed = min(count * parts.ends[k] * tuning.PEER_SPEED, tuning.MOST_PEER_SPEED)
        common = min(step * speed * (now / usual - 1), 0.5)
        for p in range(count):
            share = shares[k, p] * (1 + common) + step * (out[k, p] - shares[k, p])
            shares[k, p] = max(min(share, 1.0), tuning.LEAST_SHARE)
    for p in range(count):
        share_up, returns = 1.0, 0.0
        for k in range(len(out)):
            share_up -= shares[k, p]
            returns += shares[k, p] * parts.ends[k]
        for k in range(len(out)):  # It stays up for two ticks at least.
            onsets[k, p] = shares[k, p] * parts.ends[k] / max(share_up, 2 * returns)


@routine
def usually_up(parts: Parts, p: int) -> float:
    """u, had the part never been polled."""
    odds = 0.0
    for k in range(len(parts.ends)):
        odds += parts.kinds[ONSETS, k, p] / parts.ends[k]
    return 1 / (1 + odds)


@routine
def ending(parts: Parts, p: int) -> float:
    """Σ_k b_k/L_k, the chance that the part is out and comes back in the next tick."""
    chance = 0.0
    for k in range(len(parts.ends)):
        chance += parts.kinds[OUT, k, p] * parts.ends[k]
    return chance


@routine
def recount(parts: Parts) -> None:
    out, up = parts.kinds[OUT], parts.up
    for p in range(len(up)):
        up[p] = 1.0
    for k in range(len(out)):
        for p in range(len(up)):
            up[p] -= out[k, p]
    for p in range(len(up)):
        up[p] = up[p] if up[p] > 0 else 0.0
