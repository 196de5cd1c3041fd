"""What the host can do to a running server: to its files, its standard error and its terminal."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import grpc
import pytest

from aoisched.client import UnavailableError
from aoisched.v1 import scheduler_pb2 as pb
from aoisched.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.support.networks import HALL
from tests.support.processes import (
    AOISCHED,
    Scrape,
    aoisched_here,
    clean_environment,
    eventually,
    free_port,
    is_listening,
)

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it keeps open files in place")


@pytest.fixture(autouse=True)
def quick_checks(monkeypatch):
    monkeypatch.setattr("aoisched.storage.sqlite_wal._RECHECK_SECONDS", 0.02)


@pytest.fixture
def store(tmp_path):
    (tmp_path / "data").mkdir()
    return tmp_path / "data/store.db"


def hall_at(client, epoch):
    client.create_access_point(HALL)
    client.schedule("hall", epoch)
    return client


def beside(store, suffix):
    return store.with_name(store.name + suffix)


def back_up(store):
    backup = store.parents[1] / "backup.db"
    assert aoisched_here("backup", store, backup).returncode == 0
    return backup


MISHAPS = {
    "folder deleted": lambda store, backup: shutil.rmtree(store.parent),
    "file deleted": lambda store, backup: store.unlink(),
    "log deleted": lambda store, backup: beside(store, "-wal").unlink(),
    "lock deleted": lambda store, backup: beside(store, ".lock").unlink(),
    "file replaced": lambda store, backup: backup.rename(store),
    "file overwritten": lambda store, backup: shutil.copyfile(backup, store),
}


@pytest.mark.parametrize("mishap", MISHAPS)
def test_the_very_next_write_after_the_store_has_gone_is_refused(
    start_server, connect, store, caplog, monkeypatch, mishap
):
    monkeypatch.setattr("aoisched.storage.sqlite_wal._RECHECK_SECONDS", 600)
    server = start_server(store=str(store))
    client = hall_at(connect(server), 1)
    MISHAPS[mishap](store, back_up(store))
    with pytest.raises(UnavailableError, match=f"has been {mishap.split()[1]}"):
        client.schedule("hall", 2, timeout=0.5)
    eventually(lambda: not client.is_serving())
    assert Scrape(server).value("aoisched_store_up") == 0
    assert caplog.text.count("not ready: cannot use the store") == 1


def test_an_idle_server_notices_that_its_store_was_moved_and_that_it_is_back(
    start_server, connect, store, tmp_path
):
    client = hall_at(connect(start_server(store=str(store))), 5)
    store.parent.rename(tmp_path / "elsewhere")
    eventually(lambda: not client.is_serving())
    with pytest.raises(UnavailableError):
        client.schedule("hall", 99, timeout=0.5)
    (tmp_path / "elsewhere").rename(store.parent)
    eventually(client.is_serving)
    assert client.schedule("hall", 6).epoch == 6


def test_what_a_deleted_log_held_is_saved_into_the_file(spawn_server, connect, store):
    server = spawn_server("--store", store)
    client = hall_at(connect(server), 5)
    beside(store, "-wal").unlink()
    eventually(lambda: not client.is_serving())
    server.kill()
    server.start()
    assert client.get_status("hall").epoch == 5


@pytest.mark.parametrize("copy", ["backup", "backup that was tried", "copy while stopped"])
def test_a_copy_beside_another_files_log_is_refused_and_unharmed(
    spawn_server, start_server, connect, store, tmp_path, copy
):
    with start_server(store=str(store)) as first:
        hall_at(connect(first), 5)
    backup = shutil.copy(store, tmp_path) if copy == "copy while stopped" else back_up(store)
    if copy == "backup that was tried":
        start_server(store=str(backup)).stop()
    server = spawn_server("--store", store)
    connect(server).schedule("hall", 50)
    server.kill()
    before = shutil.copyfile(backup, store).read_bytes()

    server.start(wait=False)
    assert server.process.wait(60) == 1
    eventually(lambda: "remove store.db-wal and store.db-shm" in server.log)
    assert "another file" in aoisched_here("backup", store, tmp_path / "second.db").stderr
    assert store.read_bytes() == before
    for suffix in ("-wal", "-shm"):
        beside(store, suffix).unlink()
    assert connect(start_server(store=str(store))).get_status("hall").epoch == 5


def test_a_backup_is_not_put_beside_an_old_log(start_server, store, tmp_path):
    start_server(store=str(store))
    (tmp_path / "old.db-wal").write_bytes(beside(store, "-wal").read_bytes())
    assert "old.db-wal is left" in aoisched_here("backup", store, tmp_path / "old.db").stderr
    assert not (tmp_path / "old.db").exists()


def test_a_backup_copied_onto_a_live_store_survives_the_stop(start_server, connect, store):
    server = start_server(store=str(store))
    client = hall_at(connect(server), 5)
    backup = back_up(store)
    client.schedule("hall", 50)
    shutil.copyfile(backup, store)
    server.stop()
    assert store.read_bytes() == backup.read_bytes()


def test_a_crashed_store_opens_wherever_its_files_are_copied_together(
    start_server, connect, store, tmp_path, monkeypatch
):
    """Also after checkpoints, and while a reader holds one back."""
    monkeypatch.setattr("aoisched.storage.sqlite_wal.CHECKPOINT_PAGES", 20)
    client = hall_at(connect(start_server(store=str(store))), 1)
    for epoch in range(2, 60):
        client.schedule("hall", epoch)
    with closing(sqlite3.connect(store)) as reader:
        reader.executescript("BEGIN; SELECT * FROM journal")
        for epoch in range(60, 100):
            client.schedule("hall", epoch)
        # By another process, since closing the file here would drop SQLite's locks on it.
        subprocess.run(["cp", "-R", store.parent, tmp_path / "copy"], check=True)
    assert client.is_serving()
    copied = start_server(store=str(tmp_path / "copy/store.db"))
    assert connect(copied).get_status("hall").epoch == 99


def test_sighup_is_logged_and_the_server_goes_on(spawn_server, connect):
    server = spawn_server()
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: "SIGHUP" in server.log)
    assert connect(server).is_serving()
    eventually(lambda: "kernels: /" in server.log)


def test_a_log_that_nobody_reads_loses_lines_and_no_calls(cleanup, open_channel):
    port, (reading, writing) = free_port(), os.pipe()
    options = f"--listen 127.0.0.1:{port} --metrics-listen 127.0.0.1:0 --store memory"
    command = [*AOISCHED, "serve", *options.split(), "--log-level", "debug"]
    process = subprocess.Popen(command, stderr=writing, env=clean_environment())
    cleanup.callback(process.kill)
    os.close(writing)
    log = cleanup.enter_context(os.fdopen(reading))
    eventually(lambda: is_listening(port))
    stub = SchedulerServiceStub(open_channel(f"127.0.0.1:{port}"))

    def fill_the_log():
        request = pb.ScheduleRequest(access_point_id="x" * 128)
        for _ in range(160):  # A long burst could outstay its second in the queue of gRPC.
            calls = [stub.Schedule.future(request) for _ in range(10)]
            assert {call.exception(60).code() for call in calls} == {grpc.StatusCode.NOT_FOUND}

    fill_the_log()
    assert any("log lines were dropped" in line for line in log)
    fill_the_log()
    process.terminate()
    assert process.wait(60) == 0


def test_a_caller_that_gives_up_as_its_answer_is_sent_leaves_no_traceback_in_the_log():
    # Only an overloaded server meets that moment, so gRPC's error is logged here as gRPC does it.
    program = """
import logging
from grpc._cython.cygrpc import ExecuteBatchError
from aoisched.service.log import logging_to_stderr

with logging_to_stderr():
    for error in ExecuteBatchError("the caller has gone"), ValueError("a real fault"):
        logging.getLogger("grpc._cython.cygrpc").error("raised in core", exc_info=error)
"""
    log = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert log.count("raised in core") == 1
    assert "a real fault" in log
