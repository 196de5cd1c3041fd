"""Which channels can be used in the same epoch."""

from collections.abc import Iterable, Sequence

from aoisched.client._values import Channel


class Spectrum:
    """The blocks that the grants of one epoch have taken."""

    def __init__(self) -> None:
        self._taken: set[int] = set()

    def take(self, blocks: Sequence[int]) -> bool:
        """False if one of them is taken already, and then it takes none."""
        if is_free := self._taken.isdisjoint(blocks):
            self._taken.update(blocks)
        return is_free


def apart(channels: Iterable[Channel]) -> list[Channel]:
    """Each that overlaps none of those kept before it."""
    spectrum = Spectrum()
    return [each for each in channels if spectrum.take(each.blocks)]


def splits(channels: Sequence[Channel]) -> list[list[Channel]]:
    """Ways to divide the spectrum, finest first, among which every channel appears.

    Each has as many channels of one width as fit, and then whatever fills the gaps, widest first.
    """
    found, widest_first = [], sorted(channels, key=lambda each: -len(each.blocks))
    left = sorted((each for each in channels if each.blocks), key=lambda each: len(each.blocks))
    while left:
        equal = apart(each for each in left if len(each.blocks) == len(left[0].blocks))
        found.append(apart(equal + widest_first))
        ids = {each.id for each in found[-1]}
        left = [each for each in left if each.id not in ids]
    return found or [list(channels)]
