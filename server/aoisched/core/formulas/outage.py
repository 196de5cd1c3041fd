"""The belief that a user, a channel or a link is in an outage: predict, update and learn.

Each such *part* is up, or in an outage of one of a few kinds k, whose mean lengths are L_k. A
packet arrives with the chance ρ·u_user·u_channel·u_link, where u is the belief that a part is up.
"""

from typing import NamedTuple

from aoisched.core.arrays import Floats, Matrix
from aoisched.core.compiled import routine

LEAST_SHARE = 0.001
PEER_WEIGHT = 0.1
PEER_SPEED = 10.0
MOST_SPEED = 15.0


class Parts(NamedTuple):
    """The matrices are (kinds, parts)."""

    out: Matrix
    """b_k, the belief that the part is in an outage of that kind."""
    up: Floats
    """u = 1 − Σ_k b_k."""
    onsets: Matrix
    """a_k, the chance that one begins in a tick in which the part is up."""
    ends: Floats
    """1/L_k."""

    def copy(self) -> "Parts":
        return Parts(self.out.copy(), self.up.copy(), self.onsets, self.ends)


PlainParts = tuple[Matrix, Floats, Matrix, Floats]


@routine
def predict(parts: Parts) -> None:
    """One tick passes."""
    out, up, onsets = parts.out, parts.up, parts.onsets
    for k in range(len(out)):
        stays = 1 - parts.ends[k]
        for p in range(len(up)):
            out[k, p] = out[k, p] * stays + up[p] * onsets[k, p]
    recount(parts)


@routine
def update(parts: Parts, p: int, surprise: float) -> None:
    """By Bayes' rule: `surprise` is 0 after an answer, and after a miss one over its chance."""
    up = 1.0
    for k in range(len(parts.out)):
        parts.out[k, p] *= surprise
        up -= parts.out[k, p]
    parts.up[p] = max(up, 0.0)


@routine
def learn(parts: Parts, shares: Matrix, step: float) -> None:
    """The share of time in each kind is a fading mean of b_k. With it go the onsets.

    Where losses have no memory, the shares sink.
    """
    out, onsets, count = parts.out, parts.onsets, len(parts.up)
    for k in range(len(out)):
        now = usual = 1e-300
        for p in range(count):
            now, usual = now + out[k, p], usual + shares[k, p]
        # Together the peers see many outages of a short kind, and so learn its level sooner.
        common = step * min(count * parts.ends[k] * PEER_SPEED, MOST_SPEED) * (now / usual - 1)
        for p in range(count):
            shares[k, p] = min(
                shares[k, p] * (1 + min(common, 0.5)) + step * (out[k, p] - shares[k, p]), 1.0
            )
            shares[k, p] = max(shares[k, p], LEAST_SHARE)
            onsets[k, p] = shares[k, p] + PEER_WEIGHT * (usual / count - shares[k, p])
    for p in range(count):
        share_up, returns = 1.0, 0.0
        for k in range(len(out)):
            share_up -= onsets[k, p]
            onsets[k, p] *= parts.ends[k]
            returns += onsets[k, p]
        for k in range(len(out)):
            onsets[k, p] /= max(share_up, 2 * returns)  # It stays up for two ticks at least.


@routine
def usually_up(parts: Parts, p: int) -> float:
    """u, had the part never been polled."""
    odds = 0.0
    for k in range(len(parts.out)):
        odds += parts.onsets[k, p] / parts.ends[k]
    return 1 / (1 + odds)


@routine
def recount(parts: Parts) -> None:
    out, up = parts.out, parts.up
    for p in range(len(up)):
        up[p] = 1.0
    for k in range(len(out)):
        for p in range(len(up)):
            up[p] -= out[k, p]
    for p in range(len(up)):
        up[p] = up[p] if up[p] > 0 else 0.0
