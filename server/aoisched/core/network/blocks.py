"""The pieces of spectrum that channels occupy, and how many channels can be in use at once."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from aoisched.core import limits
from aoisched.core.arrays import Ints
from aoisched.core.errors import InvalidError


class Layout(NamedTuple):
    """`indices[starts[m]:starts[m + 1]]` are channel m's blocks, numbered densely from 0."""

    starts: Ints
    indices: Ints
    numbers: dict[str, int]
    """By a name that an update does not change."""


def layout_of(ids: Sequence[str], blocks: Sequence[Sequence[int]]) -> Layout:
    """A channel without blocks gets one of its own."""
    numbers: dict[str, int] = {}
    starts, indices = [0], []
    for id, own in zip(ids, blocks, strict=True):
        names = [f"block {block}" for block in own] or [f"channel {id}"]
        indices += [numbers.setdefault(name, len(numbers)) for name in names]
        starts.append(len(indices))
    return Layout(np.array(starts, np.int64), np.array(indices, np.int64), numbers)


def most_at_once(blocks: Iterable[Sequence[int]]) -> int:
    """An upper bound on the number of channels of which no two share a block.

    It counts a set of blocks that meets every channel, since each of them serves one grant at most.
    The bound is exact if the channels are nested, or if each is a run of consecutive blocks.
    """
    sets = [frozenset(own) for own in blocks]
    distinct = {own for own in sets if own}
    smallest = [own for own in distinct if not any(other < own for other in distinct)]
    chosen: set[int] = set()
    for own in sorted(smallest, key=max):
        if chosen.isdisjoint(own):
            chosen.add(max(own))
    return len(chosen) + sets.count(frozenset())


def check_blocks(name: str, blocks: Sequence[int]) -> None:
    limits.check_limit(f"{name}: blocks", len(blocks), limits.MAX_BLOCKS)
    seen = set()
    for position, block in enumerate(blocks):
        if not 0 <= block <= limits.MAX_BLOCK_NUMBER:
            raise InvalidError(
                f"{name}: blocks[{position}] is {block}; "
                f"it must be from 0 to {limits.MAX_BLOCK_NUMBER:,}"
            )
        if block in seen:
            raise InvalidError(f"{name}: block {block} is listed twice")
        seen.add(block)
