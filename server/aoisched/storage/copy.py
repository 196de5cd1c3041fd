"""Copies one store into another, as when a fleet moves from SQLite to PostgreSQL."""

from aoisched.core.errors import quoted
from aoisched.storage.base import ConflictError, Store, StoreError
from aoisched.storage.codec import encode_snapshot
from aoisched.storage.journal import Journaled


def copy_store(source: Store, target: Store) -> int:
    """Returns the number of access points. No server may write to the source meanwhile.

    Nothing is written unless the whole source can be read and none of its ids is taken. A copy
    that was cut short can be run again: what has arrived already is recognised, and skipped.
    """
    wanted, present = source.positions(), target.positions()
    for id, position in wanted.items():
        if present.get(id, position) != position:
            raise StoreError(
                f"{target.name} has another access point {quoted(id)} already; nothing was copied"
            )
        Journaled.load(source, id)
    for id in wanted:
        if id not in present and (journaled := Journaled.load(source, id)):
            try:
                target.create(id, journaled.position, encode_snapshot(journaled.access_point))
            except ConflictError:
                raise StoreError(f"{quoted(id)} was created in {target.name} meanwhile") from None
    if source.positions() != wanted:
        raise StoreError(f"{source.name} changed during the copy; stop its servers and start over")
    return len(wanted)
