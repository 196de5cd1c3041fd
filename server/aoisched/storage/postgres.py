"""The store that replicas share. The journal's key is the only concurrency control."""

import logging
from collections.abc import Sequence
from functools import partial

from aoisched.storage.base import (
    FORMAT_VERSION,
    ConflictError,
    Entry,
    Position,
    Store,
    Stored,
    check_unbroken,
    check_version,
)
from aoisched.storage.postgres_pool import Database

_log = logging.getLogger(__name__)

_SCHEMA_LOCK = int.from_bytes(b"aoisched")


def _snapshot_column(version: int) -> str:
    """Each format has its own name for this column. So from the moment of an upgrade, the reads
    and writes of an older replica fail, and its clients move on to an upgraded one."""
    return {1: "snapshot_sequence", 2: "snapshot_at"}.get(version, f"snapshot_at_{version}")


_AT = _snapshot_column(FORMAT_VERSION)

# One statement, so that the lock is never held by a replica that has been paused.
_SCHEMA = f"""
DO $$ BEGIN
    PERFORM pg_advisory_xact_lock({_SCHEMA_LOCK});
    IF NOT EXISTS (
        SELECT FROM pg_tables WHERE tablename = 'aoisched_format'
        AND schemaname = ANY (current_schemas(false))
    ) THEN
        CREATE TABLE aoisched_format AS SELECT {FORMAT_VERSION} AS version;
        CREATE TABLE aoisched_access_points (
            key bigint PRIMARY KEY,
            id bytea NOT NULL UNIQUE,
            {_AT} bigint NOT NULL,
            snapshot bytea NOT NULL
        );
        ALTER TABLE aoisched_access_points ALTER snapshot SET STORAGE EXTERNAL;
        CREATE TABLE aoisched_journal (
            key bigint NOT NULL REFERENCES aoisched_access_points ON DELETE CASCADE,
            sequence bigint NOT NULL,
            entry bytea NOT NULL,
            PRIMARY KEY (key, sequence)
        );
    END IF;
END $$
"""

# Run with the column's present name, unless another replica has come first.
_UPGRADE = f"""
DO $$ BEGIN
    PERFORM pg_advisory_xact_lock({_SCHEMA_LOCK});
    IF (SELECT max(version) FROM aoisched_format) = {{version}} THEN
        ALTER TABLE aoisched_access_points RENAME {{column}} TO {_AT};
        UPDATE aoisched_format SET version = {FORMAT_VERSION};
    END IF;
END $$
"""

_VERSION = "SELECT coalesce(max(version), 0) FROM aoisched_format"

_LATEST = f"""coalesce(
    (SELECT max(sequence) FROM aoisched_journal j WHERE j.key = a.key), a.{_AT}
)"""

# Of two writers at one position, the primary key stops the second. But compaction frees old
# keys, so the row is also locked and checked against the snapshot, as it is once the lock is had.
_APPEND = f"""
INSERT INTO aoisched_journal
SELECT key, %(sequence)s, %(entry)s FROM aoisched_access_points a
WHERE key = %(key)s AND {_AT} < %(sequence)s AND {_LATEST} + 1 = %(sequence)s
FOR SHARE OF a
ON CONFLICT DO NOTHING
RETURNING 1
"""

# The same for many. The order keeps two replicas from waiting for each other's rows.
_APPEND_SOME = f"""
INSERT INTO aoisched_journal
SELECT a.key, new.sequence, new.entry FROM (
    SELECT * FROM unnest(%s::text::bigint[], %s::text::bigint[], %b::bytea[]) ORDER BY 1
) AS new (key, sequence, entry),
LATERAL (
    SELECT key FROM aoisched_access_points a
    WHERE key = new.key AND {_AT} < new.sequence AND {_LATEST} + 1 = new.sequence
    FOR SHARE SKIP LOCKED
) a
ON CONFLICT DO NOTHING
RETURNING key
"""

_COMPACT = f"""
WITH compacted AS (
    UPDATE aoisched_access_points SET snapshot = %(snapshot)s, {_AT} = %(sequence)s
    WHERE key = %(key)s AND {_AT} < %(sequence)s
    RETURNING key
)
DELETE FROM aoisched_journal WHERE key = (SELECT key FROM compacted) AND sequence <= %(sequence)s
"""

# One statement, so that the snapshot and the entries are of one moment.
_LOAD = f"""
SELECT key, first, latest, CASE WHEN NOT goes_on THEN snapshot END, ARRAY(
    SELECT entry FROM aoisched_journal j WHERE j.key = a.key AND sequence > first ORDER BY sequence
)
FROM aoisched_access_points a,
LATERAL (SELECT {_LATEST} AS latest OFFSET 0) l,
LATERAL (SELECT key = %(key)s AND %(sequence)s BETWEEN {_AT} AND latest AS goes_on) g,
LATERAL (SELECT CASE WHEN goes_on THEN %(sequence)s ELSE {_AT} END AS first) f
WHERE id = %(id)s
"""


class PostgresStore(Store):
    shared = True
    waits = True

    def __init__(self, url: str, *, sync: bool = False, upgrade: bool = True) -> None:
        self._database = Database(url, sync=sync, writes=upgrade)
        self.name = self._database.name
        try:
            if upgrade:
                self._database.rows(_SCHEMA)
            [(version,)] = self._database.rows(_VERSION)
            check_version(self.name, version)
            column = _snapshot_column(version)
            if upgrade and version < FORMAT_VERSION:
                self._database.rows(_UPGRADE.format(version=version, column=column))
                _log.info("upgraded %s to format version %d", self.name, FORMAT_VERSION)
            self._column = _AT if upgrade else column
            self._database.require(_VERSION, partial(check_version, self.name))
        except BaseException:
            self.close()
            raise

    def create(self, id: str, position: Position, snapshot: bytes) -> None:
        insert = "INSERT INTO aoisched_access_points VALUES (%s, %s, %s, %s)"
        self._database.rows(insert, (position.key, id.encode(), position.sequence, snapshot))

    def append(self, position: Position, entry: bytes) -> None:
        if not self._database.rows(_APPEND, {**position._asdict(), "entry": entry}):
            raise ConflictError

    def append_some(self, entries: Sequence[Entry]) -> set[int]:
        # As text, since psycopg is slow to find the type of a list.
        positions = zip(*(entry.position for entry in entries), strict=True)
        numbers = ["{" + ",".join(map(str, column)) + "}" for column in positions]
        rows = self._database.rows(_APPEND_SOME, (*numbers, [entry.data for entry in entries]))
        return {key for (key,) in rows}

    def compact(self, position: Position, snapshot: bytes) -> None:
        self._database.rows(_COMPACT, {**position._asdict(), "snapshot": snapshot})

    def load(self, id: str, after: Position | None = None) -> Stored | None:
        values = {**(after or Position(0, -1))._asdict(), "id": id.encode()}
        if not (rows := self._database.rows(self._as_stored(_LOAD), values)):
            return None
        [(key, first, latest, snapshot, entries)] = rows
        check_unbroken(id, first, latest, entries)
        return Stored(Position(key, latest), snapshot, entries)

    def delete(self, id: str) -> bool:
        delete = "DELETE FROM aoisched_access_points WHERE id = %s RETURNING 1"
        return bool(self._database.rows(delete, (id.encode(),)))

    def positions(self, after: str = "", limit: int | None = None) -> dict[str, Position]:
        query = (
            f"SELECT id, key, {_LATEST} FROM aoisched_access_points a "
            "WHERE id > %s ORDER BY id LIMIT %s"
        )
        rows = self._database.rows(self._as_stored(query), (after.encode(), limit))
        return {id.decode(): Position(key, latest) for id, key, latest in rows}

    def count(self) -> int:
        return int(self._database.rows("SELECT count(*) FROM aoisched_access_points")[0][0])

    def _as_stored(self, query: str) -> str:
        return query.replace(_AT, self._column)

    def is_ready(self) -> bool:
        return self._database.is_up

    def close(self) -> None:
        self._database.close()
