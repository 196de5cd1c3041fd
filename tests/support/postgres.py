"""A scratch PostgreSQL cluster on loopback."""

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
    def __init__(self, primary=None):
        """With a `primary`, it is a synchronous standby of that cluster."""
        debian = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        self.programs = Path(need("initdb", debian)).resolve().parent
        self.port = free_port()
        self._numbers = itertools.count()
        # PostgreSQL refuses to run as root, and another user cannot enter pytest's folders.
        self._user = "postgres" if os.geteuid() == 0 else None
        self._folder = Path(tempfile.mkdtemp(prefix="aoisched-postgres-"))
        (self._folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(self._folder, self._user)
        if primary:
            self._run("pg_basebackup", "-Ddata", "-R", "-N", "-cfast", "-d", primary.url())
        else:
            self._run(
                "initdb", "-Ddata", "-Uaoisched", "--pwfile=password", "-Ascram-sha-256", "-N"
            )
        self.start()
        if primary:
            primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
            primary.sql("SELECT pg_reload_conf()")
            eventually(
                lambda: primary.sql("SELECT sync_state FROM pg_stat_replication") == [("sync",)]
            )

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
        options = f"-p {self.port} -h 127.0.0.1 -k ''"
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
