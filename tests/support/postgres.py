"""A scratch PostgreSQL cluster on loopback."""

import atexit
import itertools
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

from tests.support.processes import eventually, free_port, is_listening, need

PASSWORD = "scratch-cluster-password"


class Cluster:
    _blank = None

    def __init__(self, primary=None, *, fsync=False):
        """With a `primary`, it is a synchronous standby of that cluster.

        No test crashes the machine, so only a benchmark has a use for `fsync`.
        """
        self._fsync = fsync
        debian = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        self.programs = Path(need("initdb", debian)).resolve().parent
        self.port = free_port()
        self._numbers = itertools.count()
        # PostgreSQL refuses to run as root, and another user cannot enter pytest's folders.
        self._user = "postgres" if os.geteuid() == 0 else None
        self._folder = self._new_folder()
        (self._folder / "password").write_text(PASSWORD)
        if primary:
            self._run("pg_basebackup", "-Ddata", "-R", "-N", "-cfast", "-d", primary.url())
        else:
            self._initialize()
        self.start()
        if primary:
            primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
            primary.sql("SELECT pg_reload_conf()")
            eventually(
                lambda: primary.sql("SELECT sync_state FROM pg_stat_replication") == [("sync",)]
            )

    def _initialize(self):
        """A copy of what `initdb` has made once is far quicker than to run it again."""
        if not Cluster._blank:
            options = "-Uaoisched", "--pwfile=password", "-Ascram-sha-256", "--wal-segsize=1", "-N"
            Cluster._blank = self._new_folder() / "data"
            atexit.register(shutil.rmtree, Cluster._blank.parent)
            self._run("initdb", f"-D{Cluster._blank}", *options)
        copy = self._as_owner("cp", "-Rp", Cluster._blank, self._folder / "data")
        subprocess.run(copy, check=True)

    def _new_folder(self):
        folder = Path(tempfile.mkdtemp(prefix="aoisched-postgres-"))
        if self._user:
            shutil.chown(folder, self._user)
        return folder

    def _as_owner(self, *command):
        if not self._user:
            return command
        # With subprocess's own `user`, Python would fork, which gRPC's threads do not survive.
        ids = [f"--reuid={self._user}", f"--regid={self._user}", "--clear-groups"]
        return [need("setpriv"), *ids, *command]

    def _run(self, program, *arguments):
        command = self._as_owner(self.programs / program, *arguments)
        subprocess.run(command, cwd=self._folder, check=True, capture_output=True)

    def sql(self, statement):
        with psycopg.connect(self.url(), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []

    @contextmanager
    def pooler(self, url):
        """Runs PgBouncer in transaction mode, and yields the URL by way of it."""
        program, port = need("pgbouncer", ["/usr/sbin"]), free_port()
        (self._folder / "users").write_text(f'"aoisched" "{PASSWORD}"\n')
        (self._folder / f"{port}.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n"
            "default_pool_size = 4\nserver_round_robin = 1\nserver_login_retry = 1\n"
        )
        command = self._as_owner(program, "--quiet", f"{port}.ini")
        with subprocess.Popen(command, cwd=self._folder) as process:
            try:
                eventually(lambda: is_listening(port))
                yield url.replace(f":{self.port}/", f":{port}/")
            finally:
                process.kill()

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k '' -c fsync={self._fsync} -c wal_keep_size=64"
        self._run("pg_ctl", "start", "-Ddata", "-w", "-llog", "-o", options)

    def promote(self):
        self._run("pg_ctl", "promote", "-Ddata", "-w")

    def stop(self, mode="fast"):
        self._run("pg_ctl", "stop", "-Ddata", "-w", "-m", mode)

    def url(self, database="postgres", password=PASSWORD):
        return f"postgresql://aoisched:{password}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        name = f"test{next(self._numbers)}"
        self.sql(f"CREATE DATABASE {name}")
        return self.url(name)

    def process_ids(self):
        with psycopg.connect(self.url()) as connection:
            query = "SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()"
            backends = [pid for (pid,) in connection.execute(query)]
        return [int((self._folder / "data/postmaster.pid").read_text().split()[0]), *backends]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if (self._folder / "data/postmaster.pid").exists():
            self.stop("immediate")
        shutil.rmtree(self._folder)
