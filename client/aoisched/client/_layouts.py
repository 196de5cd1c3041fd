"""The resource units of IEEE 802.11ax. A block is a 26-tone unit, numbered from 0.

channels = [Channel(unit.id, blocks=unit.blocks) for unit in resource_units(20)]
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from aoisched.client._errors import wrong

_WHOLE = {20: 242, 40: 484, 80: 996, 160: 1992}
_PARTS = {
    52: (26, 26),
    106: (52, 52),
    242: (106, 26, 106),
    484: (242, 242),
    996: (484, 26, 484),
    1992: (996, 996),
}


class ResourceUnit(NamedTuple):
    tones: int
    number: int
    """Among the units of its size, from 1 at the lowest frequency."""
    blocks: tuple[int, ...]

    @property
    def id(self) -> str:
        """A name for its channel, such as `ru52-3`."""
        return f"ru{self.tones}-{self.number}"


def resource_units(bandwidth_mhz: int) -> list[ResourceUnit]:
    """All 16, 33, 68 or 137 units of 20, 40, 80 or 160 MHz, by size and then by frequency."""
    if bandwidth_mhz not in tuple(_WHOLE):
        raise wrong("bandwidth_mhz", bandwidth_mhz, "20, 40, 80 or 160")
    counts: Counter[int] = Counter()

    def split(tones: int) -> Iterator[ResourceUnit]:
        first = counts[26]
        for part in _PARTS.get(tones, ()):
            yield from split(part)
        counts[tones] += 1
        yield ResourceUnit(tones, counts[tones], tuple(range(first, counts[26])))

    return sorted(split(_WHOLE[bandwidth_mhz]))
