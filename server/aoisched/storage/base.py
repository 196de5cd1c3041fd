"""The store interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import ClassVar, NamedTuple, Self

FORMAT_VERSION = 4


class StoreError(Exception):
    """The store cannot be used as it is."""


class StoreDamagedError(StoreError):
    """What was read is not what was written."""


class StoreFullError(StoreError):
    """There is no room to write."""


class StoreUnavailableError(StoreError):
    """The store failed or did not answer. A write may or may not have been made."""


class ConflictError(Exception):
    """Another writer came first. Nothing was written."""


class Position(NamedTuple):
    key: int
    """Identifies one incarnation of an access point: after a delete, its id gets a new key."""
    sequence: int
    """The number of journal entries written under that key."""


class Entry(NamedTuple):
    position: Position
    data: bytes


class Stored(NamedTuple):
    position: Position
    """That of the last entry, or of the snapshot if there is no entry after it."""
    snapshot: bytes | None
    """None if the reader's own position is recent enough to go on from."""
    entries: list[bytes]


class Store(ABC):
    """Every method is atomic for one access point, and may be called from any thread."""

    shared: ClassVar[bool] = False
    """Whether other processes may write to it too."""

    waits: bool = False
    """Whether a commit waits for the disk or the network."""

    name: str
    """For logs. It holds no secret."""

    @abstractmethod
    def create(self, id: str, position: Position, snapshot: bytes) -> None:
        """Raises ConflictError if the id is taken."""

    @abstractmethod
    def append(self, position: Position, entry: bytes) -> None:
        """Raises ConflictError unless `position` is the very next one of a live access point."""

    def append_some(self, entries: Sequence[Entry]) -> set[int]:
        """Appends entries of different access points, and returns the keys of those it wrote.

        It passes over any that conflict, and may pass over any that would have to wait.
        """
        written = set()
        for entry in entries:
            with suppress(ConflictError):
                self.append(*entry)
                written.add(entry.position.key)
        return written

    @abstractmethod
    def compact(self, position: Position, snapshot: bytes) -> None:
        """Puts a snapshot in place of the entries up to `position`, unless it is outdated."""

    @abstractmethod
    def load(self, id: str, after: Position | None = None) -> Stored | None:
        """All that a reader at `after` lacks. None if there is no such access point."""

    @abstractmethod
    def delete(self, id: str) -> bool:
        """False if there was no such access point."""

    @abstractmethod
    def positions(self, after: str = "", limit: int | None = None) -> dict[str, Position]:
        """The latest position of each access point, ordered by the UTF-8 bytes of the ids."""

    @abstractmethod
    def count(self) -> int:
        """The number of access points."""

    @abstractmethod
    def close(self) -> None: ...

    def is_ready(self) -> bool:
        """Answers at once, from what is known."""
        return True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def check_version(name: str, version: int) -> None:
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{name} was written by a newer release (format version {version}; "
            f"this release reads up to {FORMAT_VERSION}); upgrade aoisched"
        )


def can_go_on_from(after: Position | None, key: int, snapshot_sequence: int, latest: int) -> bool:
    """Whether the journal alone brings a reader at `after` up to date."""
    return after is not None and after.key == key and snapshot_sequence <= after.sequence <= latest


def check_unbroken(id: str, first: int, latest: int, entries: list[bytes]) -> None:
    """Sequence numbers are unique, so a gap shows in the count of the entries after `first`."""
    if len(entries) != latest - first:
        raise StoreDamagedError(f"the store is damaged: the journal of {id!r} lacks entries")
