"""A histogram of ages, whose buckets widen so that each has a centre within 9% of all its ages."""

from itertools import pairwise

import numpy as np

from aoisched.core.arrays import IntMatrix, Ints
from aoisched.jit import kernel, routine

PER_MILLE = 500, 900, 990, 999
"""The percentiles that are reported."""
_OLDEST = 2**63 - 1


def _centre(lowest: int) -> int:
    return min(lowest * 109 // 100, _OLDEST)


def _highest_ages() -> list[int]:
    highest = [0]
    while highest[-1] < _OLDEST:
        highest.append(min(_centre(highest[-1] + 1) * 100 // 91, _OLDEST))
    return highest


HIGHEST: Ints = np.array(_highest_ages()[1:], dtype=np.int64)
"""Each bucket's highest age. Up to 10, an age has a bucket of its own."""
_CENTRES: Ints = np.array([_centre(below + 1) for below, _ in pairwise(_highest_ages())], np.int64)


@routine
def bucket_of(age: int) -> int:
    bucket = 0
    while HIGHEST[bucket] < age:
        bucket += 1
    return bucket


@routine
def count_run(counts: Ints, first: int, last: int) -> None:
    """Counts each age from `first` to `last` once. `counts` must have a bucket for `last`."""
    below = first - 1
    for bucket in range(bucket_of(first), bucket_of(last) + 1):
        top = min(HIGHEST[bucket], last)
        counts[bucket] += top - below
        below = top


@kernel
def find_percentiles(histogram: IntMatrix, peaks: Ints, out: IntMatrix) -> None:
    """From (N, buckets) to (N, percentiles). The peaks are exact, so no percentile exceeds them."""
    for n in range(len(histogram)):
        total, bucket, seen = histogram[n].sum(), -1, 0
        for i in range(len(PER_MILLE)):
            # ⌈total·share⌉, in a form that cannot overflow.
            rank = total // 1000 * PER_MILLE[i] + (total % 1000 * PER_MILLE[i] + 999) // 1000
            while seen < rank:
                bucket += 1
                seen += histogram[n, bucket]
            out[n, i] = min(_CENTRES[bucket], peaks[n]) if total else 0
