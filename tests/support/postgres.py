"""A scratch PostgreSQL cluster on loopback."""

import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.support.processes import free_port, need

PASSWORD = "scratch-cluster-password"


class Cluster:
    def __init__(self):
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
        self._run("initdb", "-Ddata", "-Uaoisched", "--pwfile=password", "-Ascram-sha-256", "-N")
        self.start()

    def _run(self, program, *arguments):
        command = [self.programs / program, *arguments]
        if self._user:
            # With subprocess's own `user`, Python would fork, which gRPC's threads do not survive.
            ids = [f"--reuid={self._user}", f"--regid={self._user}", "--clear-groups"]
            command = [need("setpriv"), *ids, *command]
        subprocess.run(command, cwd=self._folder, check=True, capture_output=True)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k ''"
        self._run("pg_ctl", "start", "-Ddata", "-w", "-llog", "-o", options)

    def stop(self, mode="fast"):
        self._run("pg_ctl", "stop", "-Ddata", "-w", "-m", mode)

    def url(self, database="postgres", password=PASSWORD):
        return f"postgresql://aoisched:{password}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        name = f"test{next(self._numbers)}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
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
