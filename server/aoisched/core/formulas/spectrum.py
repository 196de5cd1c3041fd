"""The blocks of spectrum that each channel occupies, as kernels take them."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from aoisched.core.arrays import Flags, Ints
from aoisched.core.network.config import Config
from aoisched.jit import routine


class Spectrum(NamedTuple):
    """`blocks[starts[m]:starts[m + 1]]` are channel m's. Every channel has at least one."""

    has_overlaps: bool
    block_count: int
    starts: Ints
    blocks: Ints


def spectrum_of(config: Config) -> Spectrum:
    return Spectrum(
        config.has_blocks, config.block_count, config.block_starts, config.block_indices
    )


def formats_of(config: Config) -> Ints:
    """Numbers the channels that are alike but for their frequency, such as all 52-tone units.

    They have as many blocks, and the same place among the channels that have the same blocks. So
    the second MCS that is listed for each unit of one size is one format.
    """
    seen: Counter[frozenset[int]] = Counter()
    numbers: dict[tuple[int, int], int] = {}
    formats = np.zeros(len(config.channels), np.int64)
    for m, channel in enumerate(config.channels if config.has_blocks else ()):
        blocks = frozenset(channel.blocks)
        formats[m] = numbers.setdefault((len(blocks), seen[blocks]), len(numbers))
        seen[blocks] += bool(blocks)
    return formats


def in_turns(formats: Ints) -> Ints:
    """The channels in an order in which the formats take turns, and every channel comes up."""
    groups = [np.flatnonzero(formats == kind) for kind in np.unique(formats)]
    longest = max(map(len, groups), default=0)
    return np.array([np.resize(group, longest) for group in groups], np.int64).T.ravel()


@routine
def width(spectrum: Spectrum, m: int) -> int:
    """The blocks that a channel takes from the others."""
    return int(spectrum.starts[m + 1] - spectrum.starts[m]) if spectrum.has_overlaps else 1


@routine
def occupy(spectrum: Spectrum, m: int, is_used: Flags) -> None:
    for at in range(spectrum.starts[m], spectrum.starts[m + 1]):
        is_used[spectrum.blocks[at]] = True


@routine
def is_free(spectrum: Spectrum, m: int, is_used: Flags) -> bool:
    for at in range(spectrum.starts[m], spectrum.starts[m + 1]):
        if is_used[spectrum.blocks[at]]:
            return False
    return True
