"""Where access points are kept: a snapshot each, and a journal of what has happened since.

`base` has the interface, which knows only bytes. `journal` ties an access point to it.
"""

from pathlib import Path

from aoisched.storage.base import Store, StoreError
from aoisched.storage.memory import MemoryStore
from aoisched.storage.sqlite import SqliteStore


def open_store(location: str, *, sync: bool = False, only_to_read: bool = False) -> Store:
    """`location` is "memory", a postgresql:// URL, or the path of a SQLite file.

    A store of an earlier format is upgraded, unless it is opened `only_to_read`.
    """
    if location == "memory":
        if sync:
            raise StoreError("a store in memory has nothing to sync")
        return MemoryStore()
    if location.startswith(("postgresql://", "postgres://")):
        try:
            from aoisched.storage.postgres import PostgresStore
        except ImportError:
            raise StoreError("PostgreSQL needs the extra: pip install '.[postgres]'") from None
        return PostgresStore(location, sync=sync, upgrade=not only_to_read)
    if not location or "://" in location or "password=" in location:
        # Not echoed: it may be a mistyped URL with a password in it.
        raise StoreError("the store must be a file, a postgresql:// URL, or the word memory")
    if only_to_read and not Path(location).expanduser().is_file():
        raise StoreError(f"there is no store at {location}")
    return SqliteStore(Path(location), sync=sync, upgrade=not only_to_read)
