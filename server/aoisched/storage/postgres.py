"""The store that replicas share. The journal's key is the only concurrency control."""

from aoisched.storage.base import (
    FORMAT_VERSION,
    ConflictError,
    Position,
    Store,
    Stored,
    check_unbroken,
    check_version,
)
from aoisched.storage.postgres_pool import Database

# One statement, so that the lock is never held by a replica that has been paused.
_SCHEMA = f"""
DO $$ BEGIN
    PERFORM pg_advisory_xact_lock({int.from_bytes(b"aoisched")});
    IF NOT EXISTS (
        SELECT FROM pg_tables WHERE tablename = 'aoisched_format'
        AND schemaname = ANY (current_schemas(false))
    ) THEN
        CREATE TABLE aoisched_format AS SELECT {FORMAT_VERSION} AS version;
        CREATE TABLE aoisched_access_points (
            key bigint PRIMARY KEY,
            id bytea NOT NULL UNIQUE,
            snapshot_sequence bigint NOT NULL,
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

_LATEST = """coalesce(
    (SELECT max(sequence) FROM aoisched_journal j WHERE j.key = a.key), a.snapshot_sequence
)"""

# Of two writers at one position, the primary key stops the second. But compaction frees old
# keys, so the row is also locked and checked against the snapshot, as it is once the lock is had.
_APPEND = f"""
INSERT INTO aoisched_journal
SELECT key, %(sequence)s, %(entry)s FROM aoisched_access_points a
WHERE key = %(key)s AND snapshot_sequence < %(sequence)s AND {_LATEST} + 1 = %(sequence)s
FOR SHARE OF a
ON CONFLICT DO NOTHING
RETURNING 1
"""

_COMPACT = """
WITH compacted AS (
    UPDATE aoisched_access_points SET snapshot = %(snapshot)s, snapshot_sequence = %(sequence)s
    WHERE key = %(key)s AND snapshot_sequence < %(sequence)s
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
LATERAL (SELECT key = %(key)s AND %(sequence)s BETWEEN snapshot_sequence AND latest AS goes_on) g,
LATERAL (SELECT CASE WHEN goes_on THEN %(sequence)s ELSE snapshot_sequence END AS first) f
WHERE id = %(id)s
"""


class PostgresStore(Store):
    shared = True
    waits = True

    def __init__(self, url: str, *, sync: bool = False) -> None:
        self._database = Database(url, sync=sync)
        self.name = self._database.name
        try:
            self._database.rows(_SCHEMA)
            [(version,)] = self._database.rows(
                "SELECT coalesce(max(version), 0) FROM aoisched_format"
            )
            check_version(self.name, version)
        except BaseException:
            self.close()
            raise

    def create(self, id: str, position: Position, snapshot: bytes) -> None:
        insert = "INSERT INTO aoisched_access_points VALUES (%s, %s, %s, %s)"
        self._database.rows(insert, (position.key, id.encode(), position.sequence, snapshot))

    def append(self, position: Position, entry: bytes) -> None:
        if not self._database.rows(_APPEND, {**position._asdict(), "entry": entry}):
            raise ConflictError

    def compact(self, position: Position, snapshot: bytes) -> None:
        self._database.rows(_COMPACT, {**position._asdict(), "snapshot": snapshot})

    def load(self, id: str, after: Position | None = None) -> Stored | None:
        values = {**(after or Position(0, -1))._asdict(), "id": id.encode()}
        if not (rows := self._database.rows(_LOAD, values)):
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
        rows = self._database.rows(query, (after.encode(), limit))
        return {id.decode(): Position(key, latest) for id, key, latest in rows}

    def count(self) -> int:
        return int(self._database.rows("SELECT count(*) FROM aoisched_access_points")[0][0])

    def is_ready(self) -> bool:
        return self._database.is_up

    def close(self) -> None:
        self._database.close()
