"""Connections to PostgreSQL that fail fast, recover by themselves, and never show the password."""

import contextlib
import itertools
import logging
import os
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import psycopg
from psycopg.conninfo import conninfo_attempts, conninfo_to_dict
from psycopg_pool import ConnectionPool, PoolClosed, PoolTimeout

from aoisched.storage.base import (
    ConflictError,
    StoreError,
    StoreFullError,
    StoreUnavailableError,
)

_log = logging.getLogger(__name__)

# The health probe has one more, and for a moment two when it replaces one that hangs.
_MOST_CONNECTIONS = 15
_CONNECTION_WAIT_SECONDS = 1.0
_STATEMENT_SECONDS = 5
_PING_SECONDS = 0.2
_PING_TIMEOUT_SECONDS = 2.0
_PINGS_PER_WRITE = 5
_READ_ONLY = "it is read-only, as a standby is"

# It commits as a write does, waiting for any synchronous standby, but touches and locks no table.
_WRITE = "SELECT pg_logical_emit_message(true, 'aoisched_probe', '')"

# A commit that waits for a lost standby heeds neither a timeout nor a closed socket. A cancel would
# make it report success, so its backend is ended. That shows its row to readers, though no standby
# has it; hence a write is left until every replica's probe has failed, and none will answer.
_END_STRANDED = """
SELECT pg_terminate_backend(pid) FROM pg_stat_activity
WHERE wait_event = 'SyncRep' AND usename = current_user AND datname = current_database()
AND application_name = current_setting('application_name') AND query LIKE '%aoisched\\_%'
AND now() - query_start > make_interval(
    secs => CASE WHEN query LIKE '%aoisched\\_probe%' THEN {probe} ELSE {write} END
)
"""

Connection = psycopg.Connection[tuple[Any, ...]]


class _PrimaryConnection(psycopg.Connection[tuple[Any, ...]]):
    """A connection to the first of the hosts that takes writes.

    libpq's own `target_session_attrs` goes by what the server says as the connection opens. Behind
    PgBouncer that is a cached answer, which still says "standby" after a promotion.
    """

    @classmethod
    def connect(cls, conninfo: str = "", **options: Any) -> Self:
        ours = "autocommit", "prepare_threshold"  # All other options are libpq's.
        own = {key: options.pop(key) for key in ours if key in options}
        failure: psycopg.Error = psycopg.OperationalError("no host is given")
        attempts: list[dict[str, Any]] = conninfo_attempts(
            options | {"target_session_attrs": "any"}
        )
        for attempt in attempts:
            try:
                with contextlib.ExitStack() as unless_primary:
                    connection = super().connect(conninfo, **own, **attempt)
                    unless_primary.callback(connection.close)
                    _check_takes_writes(connection)
                    unless_primary.pop_all()
                    return connection
            except psycopg.Error as error:
                failure = error
        raise failure


def _check_takes_writes(connection: Connection) -> None:
    # A pooler accepts a connection even if its database hangs.
    watchdog = threading.Timer(_PING_TIMEOUT_SECONDS, _cut, [connection])
    watchdog.start()
    try:
        answer = connection.execute("SHOW transaction_read_only", prepare=False).fetchone()
    finally:
        watchdog.cancel()
        watchdog.join()
    if answer != ("off",):
        raise psycopg.OperationalError(_READ_ONLY)


class Database:
    """Every statement commits by itself, so a replica that is paused holds no lock."""

    def __init__(self, url: str, *, sync: bool, writes: bool) -> None:
        self._settings = _settings(url)
        self._kind: type[Connection] = _PrimaryConnection if writes else psycopg.Connection
        self._sync, self._writes = sync, writes
        self.name = "PostgreSQL at {}:{}/{}".format(
            *(self._settings.get(key, "") for key in ("host", "port", "dbname"))
        )
        self.is_up = True
        self._outage = ""
        self._may_probe_writes = writes
        self._requirement: tuple[str, Callable[[Any], None]] = "SELECT 1", lambda _: None
        self._stopping = threading.Event()
        self._lock = threading.Lock()
        self._deadlines: dict[Connection, float] = {}
        try:
            self._probe = self._connect()
            # A pooler makes up the process id. Behind one, nothing outlasts a transaction.
            process = self._probe.execute("SELECT pg_backend_pid()").fetchone()
            self._is_pooled = process != (self._probe.info.backend_pid,)
        except psycopg.Error as error:
            raise self._translated(error) from None
        # The pool's own warnings repeat, for each connection, what is logged here once.
        logging.getLogger("psycopg.pool").setLevel(logging.ERROR)
        self._pool = self._new_pool()
        for job in (self._watch_health, self._watch_deadlines):
            threading.Thread(target=job, name=job.__name__, daemon=True).start()

    def require(self, query: str, check: Callable[[Any], None]) -> None:
        """It counts as down for as long as `check` raises StoreError for the query's one value."""
        self._requirement = query, check

    def _connect(self) -> Connection:
        return self._kind.connect(autocommit=True, prepare_threshold=None, **self._settings)

    def _new_pool(self) -> ConnectionPool[Connection]:
        return ConnectionPool(
            connection_class=self._kind,
            kwargs={"autocommit": True, **self._settings},
            min_size=2,
            max_size=_MOST_CONNECTIONS,
            timeout=_CONNECTION_WAIT_SECONDS,
            configure=self._configure,
            open=True,
        )

    def _configure(self, connection: Connection) -> None:
        if not self._is_pooled:
            connection.execute(self._setup("SESSION"))

    def _setup(self, scope: str) -> str:
        isolation = "SESSION CHARACTERISTICS AS " * (scope == "SESSION") + "TRANSACTION"
        setup = f"SET {isolation} ISOLATION LEVEL READ COMMITTED;"
        setup += f"SET {scope} statement_timeout = '{_STATEMENT_SECONDS}s';"
        # Or a statement that takes arrays is planned anew each time.
        setup += f"SET {scope} plan_cache_mode = force_generic_plan;"
        if self._sync:
            setup += (
                f"SELECT set_config('synchronous_commit', 'on', {scope == 'LOCAL'}) "
                "WHERE current_setting('synchronous_commit') <> 'remote_apply';"
            )
        return setup

    def _execute(
        self, connection: Connection, statement: str, values: Any
    ) -> list[tuple[Any, ...]]:
        cursor: psycopg.Cursor[tuple[Any, ...]]
        if self._is_pooled:
            # All in one message, which is one transaction, and with nothing prepared.
            cursor = psycopg.ClientCursor(connection)
            cursor.execute(self._setup("LOCAL") + statement, values, prepare=False)
            while cursor.nextset():
                pass
        else:
            cursor = connection.execute(statement, values, binary=values is not None)
        return cursor.fetchall() if cursor.rownumber is not None else []

    def rows(self, statement: str, values: Any = None) -> list[tuple[Any, ...]]:
        if not self.is_up:
            raise StoreUnavailableError(self._outage)
        pool = self._pool
        try:
            connection = _live_connection(pool)
            try:
                with self._within(connection, _STATEMENT_SECONDS + 1):
                    return self._execute(connection, statement, values)
            except psycopg.errors.ReadOnlySqlTransaction:
                connection.close()  # Its successor looks for the primary.
                raise
            finally:
                pool.putconn(connection)
        except psycopg.errors.UniqueViolation:
            raise ConflictError from None
        except psycopg.Error as error:
            raise self._translated(error) from None

    def _translated(self, error: psycopg.Error) -> StoreError:
        if isinstance(error, PoolClosed) and self._outage:
            return StoreUnavailableError(self._outage)
        cause = "no connection is free" if isinstance(error, PoolTimeout) else str(error)
        if password := self._settings.get("password"):
            cause = cause.replace(password, "***")
        kind = (
            StoreFullError if isinstance(error, psycopg.errors.DiskFull) else StoreUnavailableError
        )
        first_line = cause.strip().partition("\n")[0]
        return kind(f"cannot use {self.name}: {first_line}")

    @contextlib.contextmanager
    def _within(self, connection: Connection, seconds: float) -> Iterator[None]:
        self._deadlines[connection] = time.monotonic() + seconds
        try:
            yield
        finally:
            with self._lock:
                del self._deadlines[connection]

    def _watch_deadlines(self) -> None:
        """A frozen server enforces no statement timeout, so the socket is cut from this side."""
        while not self._stopping.wait(_PING_SECONDS):
            with self._lock:
                for connection, deadline in self._deadlines.copy().items():
                    is_doomed = not self.is_up and connection is not self._probe
                    if is_doomed or deadline < time.monotonic():
                        _cut(connection)

    def _watch_health(self) -> None:
        pings = itertools.count()
        while not self._stopping.wait(_PING_SECONDS):
            try:
                self._ping(writes=next(pings) % _PINGS_PER_WRITE == 0 or not self.is_up)
            except psycopg.Error as error:
                self._probe.close()
                self._note_outage(self._translated(error))
            except StoreError as error:
                self._note_outage(error)
            else:
                if not self.is_up:
                    self._pool, self.is_up = self._new_pool(), True
                    _log.info("%s is back", self.name)
        self._probe.close()
        self._pool.close()

    def _note_outage(self, error: StoreError) -> None:
        self._outage = str(error)
        if self.is_up:
            _log.error("%s", error)
            self.is_up = False
            # Or it would replace each connection that is cut, while their backends may live on.
            self._pool.close(timeout=0)

    def _ping(self, *, writes: bool) -> None:
        if not self._probe.closed:
            started = time.monotonic()
            try:
                return self._ask_probe(writes=writes)
            except psycopg.Error:
                self._probe.close()
                if time.monotonic() - started >= _PING_TIMEOUT_SECONDS:
                    raise
        # One lost connection is no outage.
        self._probe = self._connect()
        return self._ask_probe(writes=writes)

    def _ask_probe(self, *, writes: bool) -> None:
        query, check = self._requirement
        with self._within(self._probe, _PING_TIMEOUT_SECONDS):
            both = f"SELECT current_setting('transaction_read_only'), ({query})"
            [(read_only, value)] = self._probe.execute(both).fetchall()
        if self._writes and read_only != "off":
            raise psycopg.OperationalError(_READ_ONLY)
        check(value)
        if writes and self._may_probe_writes:
            self._probe_a_write()

    def _probe_a_write(self) -> None:
        started = time.monotonic()
        try:
            with self._within(self._probe, _PING_TIMEOUT_SECONDS):
                if not self.is_up:
                    ages = {"probe": _PING_TIMEOUT_SECONDS, "write": 2.5 * _PING_TIMEOUT_SECONDS}
                    self._probe.execute(_END_STRANDED.format(**ages))
                self._probe.execute(self._setup("LOCAL") + _WRITE)
        except (psycopg.errors.InsufficientPrivilege, psycopg.errors.UndefinedFunction) as error:
            self._may_probe_writes = False
            _log.warning("readiness will not notice a lost standby: %s", self._translated(error))
        except psycopg.OperationalError:
            if time.monotonic() - started < _PING_TIMEOUT_SECONDS:
                raise
            cause = "its commits hang; has it lost a synchronous standby?"
            raise psycopg.OperationalError(cause) from None

    def close(self) -> None:
        self._stopping.set()
        self._pool.close(timeout=1)


def _live_connection(pool: ConnectionPool[Connection]) -> Connection:
    """An idle connection has nothing to read, unless the other end has closed it."""
    for _ in range(_MOST_CONNECTIONS):
        if not _is_readable(connection := pool.getconn()):
            return connection
        connection.close()
        pool.putconn(connection)
    return pool.getconn()


def _is_readable(connection: Connection) -> bool:
    if not hasattr(select, "poll"):
        return bool(select.select([connection], [], [], 0)[0])
    poll = select.poll()  # Unlike select, it copes with thousands of open files.
    poll.register(connection, select.POLLIN)
    return bool(poll.poll(0))


def _cut(connection: Connection) -> None:
    with (
        contextlib.suppress(OSError, psycopg.Error),
        socket.socket(fileno=os.dup(connection.fileno())) as duplicate,
    ):
        duplicate.shutdown(socket.SHUT_RDWR)


def _settings(url: str) -> dict[str, Any]:
    # The driver's own complaints quote the URL, or the piece of a password taken for a host.
    malformed = StoreError(
        "the PostgreSQL URL is malformed; write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, "
        "with any @, / or % in the password percent-encoded"
    )
    try:
        settings = conninfo_to_dict(url)
    except (psycopg.Error, ValueError):
        raise malformed from None
    if any("@" in str(settings.get(key, "")) for key in ("host", "port", "dbname")):
        raise malformed
    if not all(port.isdigit() for port in str(settings.get("port", "")).split(",") if port):
        raise malformed
    return {"connect_timeout": 2, "application_name": "aoisched", **settings}
