"""Real processes, and patience for them."""

import atexit
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from aoisched.cli import commands
from tests.support.forks import Fork

ROOT = Path(__file__).parents[2]
AOISCHED = [sys.executable, "-m", "aoisched.cli"]
_PORTS = range(20_000, 32_000)


def need(program, folders=()):
    """The path of an outside program. Its absence skips a test on a laptop, and fails it in CI."""
    search = [*map(str, folders), str(Path(sys.executable).parent), os.environ["PATH"]]
    found = shutil.which(program, path=os.pathsep.join(search))
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return found


def eventually(condition, seconds=60, what="the condition"):
    """Waits for a true result, and returns it. The limit only ends a test that has failed."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"{what} never came true"
        time.sleep(0.02)
    return result


def free_port():
    """A TCP port that no other test gets, in this process or another, even while nothing listens.

    It is claimed by holding the UDP port of that number. And it is below the range that outgoing
    connections take, so it stays free across a restart.
    """
    for port in _PORTS:
        with suppress(OSError), ExitStack() as attempt:
            claim = attempt.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            claim.bind(("127.0.0.1", port))
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
            atexit.register(attempt.pop_all().close)
            return port
    raise RuntimeError("no port is free")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def clean_environment(**variables):
    # Without cached bytecode, each of the many processes would start a second later.
    dropped = "AOISCHED_", "PYTHONDONTWRITEBYTECODE"
    kept = {k: v for k, v in os.environ.items() if not k.startswith(dropped)}
    return kept | variables


def _start(arguments, cwd, stdout, stderr, variables, before_exec=None):
    """A `Fork`, unless there is a `before_exec`, even an empty one, or another program's variable,
    which may be read on import."""
    arguments, environment = [*map(str, arguments)], clean_environment(**variables)
    if before_exec is None and all(name.startswith("AOISCHED_") for name in variables):
        return Fork(arguments, cwd or Path.cwd(), stdout.name, stderr.name, environment)
    command = [*(before_exec or []), *AOISCHED, *arguments]
    return subprocess.Popen(command, cwd=cwd, stdout=stdout, stderr=stderr, env=environment)


def aoisched(*arguments, cwd=None, **variables):
    """Runs the command to its end. Whatever happens, it must show no traceback."""
    with tempfile.NamedTemporaryFile() as stdout, tempfile.NamedTemporaryFile() as stderr:
        process = _start(arguments, cwd, stdout, stderr, variables)
        try:
            code = process.wait(240)
        finally:
            process.kill()
        printed = [Path(file.name).read_text() for file in (stdout, stderr)]
    done = subprocess.CompletedProcess(arguments, code, *printed)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def aoisched_here(*arguments, input=None):
    """The same in this process, which is far quicker."""
    done = CliRunner().invoke(
        commands.aoisched, [*map(str, arguments)], input, catch_exceptions=False
    )
    return subprocess.CompletedProcess(arguments, done.exit_code, done.stdout, done.stderr)


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        url, timeout=60
    ) as reply:
        return reply.read().decode()


class Scrape:
    def __init__(self, server):
        text = fetch(f"http://{server.metrics_address}/metrics")
        self.samples = [s for f in text_string_to_metric_families(text) for s in f.samples]

    def all(self, name, **labels):
        wanted = labels.items()
        return [s for s in self.samples if s.name == name and wanted <= s.labels.items()]

    def value(self, name, **labels):
        [sample] = self.all(name, **labels)
        return sample.value


class LoggedProcess:
    """A `process` that writes to the file `_log`, and is killed at the end of a `with`."""

    @property
    def log(self):
        return self._log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()


class ServerProcess(LoggedProcess):
    """`aoisched serve`, which can be killed and started again on the same port."""

    def __init__(self, folder, *arguments, wait=True, before_exec=None, address=None, **variables):
        self.address = address or f"127.0.0.1:{free_port()}"
        listen = ["--listen", self.address, "--metrics-listen", "127.0.0.1:0"]
        self._arguments = ["serve", *listen, *arguments]
        self.folder, self._variables, self._before_exec = folder, variables, before_exec
        self.start(wait=wait)

    def start(self, *, wait=True):
        with tempfile.NamedTemporaryFile(suffix=".log", dir=self.folder, delete=False) as log:
            self._log = Path(log.name)
            how = self._variables, self._before_exec
            self.process = _start(self._arguments, self.folder, log, log, *how)
        if wait:
            self.wait_until_listening()

    def wait_until_listening(self):
        eventually(lambda: "listening on" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        self.metrics_address = re.search(r"metrics on http://(\S+)/metrics", self.log)[1]
