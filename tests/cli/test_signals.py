"""Every command ends cleanly on a signal. Each runs on a terminal, as a job of its own."""

import os
from signal import SIGINT, SIGTERM

import pytest

from tests.cli.terminals import HIDE_CURSOR, Job
from tests.support.networks import HALL
from tests.support.processes import eventually

PRESSES = pytest.mark.parametrize(
    "sent", [[SIGINT], [SIGINT, SIGINT], [SIGTERM]], ids=["ctrl-c", "twice", "sigterm"]
)
# It stalls in a finalizer, within an import: there an exception would be printed and dropped.
# The naps are short, since Python sleeps through a signal that comes just before one begins.
STALLED_IMPORT = """
import time
class Stall:
    def __del__(self):
        print("importing", flush=True)
        for _ in range(12_000):
            time.sleep(0.05)
Stall()
"""


@pytest.fixture
def start(cleanup, tmp_path):
    return lambda *words, **variables: cleanup.enter_context(Job(tmp_path, words, variables))


@PRESSES
@pytest.mark.parametrize("line", ["serve", "status --watch", "demo"])
def test_a_signal_during_the_imports(start, tmp_path, line, sent):
    (tmp_path / "click.py").write_text(STALLED_IMPORT)
    job = start(*line.split(), PYTHONPATH=str(tmp_path))
    job.wait_for("importing")
    assert job.end(*sent) == (0 if line in ("serve", "status --watch") else -sent[0])


@pytest.mark.parametrize(
    ("moment", "sent"),
    [(HIDE_CURSOR, [SIGINT, SIGINT]), ("average cost", [SIGTERM])],
    ids=["twice-before-the-first-view", "sigterm"],
)
def test_a_watched_status_ends_with_0(start, server, client, moment, sent):
    client.create_access_point(HALL)
    job = start("status", "hall", "--watch", "--server", server.address)
    job.wait_for(moment)
    assert job.end(*sent) == 0


def test_a_trace_ends_while_it_waits_for_rows(start, tmp_path, cleanup):
    os.mkfifo(pipe := tmp_path / "log.csv")
    job = start("trace", pipe)
    cleanup.enter_context(pipe.open("w"))
    job.wait_for(HIDE_CURSOR)
    assert job.end(SIGTERM) == -SIGTERM


@pytest.mark.parametrize("sent", [[SIGINT, SIGINT], [SIGTERM]], ids=["twice", "sigterm"])
def test_a_comparison_takes_its_workers_with_it(start, tmp_path, sent):
    job = start("compare", "small", "--epochs", 10**9, "--jobs", 2)
    eventually(lambda: job.process_count() >= 3)
    assert job.end(*sent) == -sent[0]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("second", "code"), [(SIGINT, -SIGINT), (SIGTERM, 0)])
def test_only_a_second_ctrl_c_cuts_an_orderly_stop_short(start, tmp_path, second, code):
    (tmp_path / "click.py").write_text(
        "import threading\n"
        "from aoisched.cli import signals\n"
        "signals.ask_first((stop := threading.Event()).set)\n"
        "print('running', flush=True)\n"
        "while not stop.wait(0.05): pass\n"
        "input('stopping')\n"
        "raise SystemExit\n"
    )
    job = start("simulate", PYTHONPATH=str(tmp_path))
    job.wait_for("running")
    job.send(SIGTERM)
    job.wait_for("stopping")
    job.send(second)
    job.type("\n")
    assert job.end() == code


def test_a_held_step_is_finished_first(start, tmp_path):
    (tmp_path / "click.py").write_text(
        "import threading, time\n"
        "from aoisched.cli import signals\n"
        "threading.Thread(target=time.sleep, args=[600]).start()  # It takes the signal.\n"
        "with signals.held():\n"
        "    input('begun')\n"
        "    print('finished', flush=True)\n"
        "time.sleep(600)\n"
    )
    job = start("backup", PYTHONPATH=str(tmp_path))
    job.wait_for("begun")
    job.send(SIGTERM)
    job.type("\n")
    assert job.end() == -SIGTERM
    assert "finished" in job.screen
