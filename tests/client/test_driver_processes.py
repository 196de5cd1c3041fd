"""Drivers in processes that fork, take signals, cancel tasks, and block their event loops."""

import asyncio
import contextlib
import subprocess
import sys
from dataclasses import replace

import pytest

from aoisched.client import AsyncClient, AsyncDriver, Client, Driver, Outcome, SchedulerError
from tests.support.networks import HALL
from tests.support.puppets import Compiled, built

FORKS = """
import os, sys
from aoisched.client import AccessPoint, Client, Driver, SchedulerError
with Client(sys.argv[1]) as client, Driver(client, AccessPoint("hall")) as driver:
    driver.prepare(0, 60)
    if not os.fork():
        try:
            driver.assignments(0)
        except SchedulerError as error:
            driver.close()
            print(error, driver.error, flush=True)
        os._exit(0)
    os.wait()
    driver.report(0, [])
"""


def test_in_a_fork_the_python_driver_names_it(server, client):
    command = [sys.executable, "-c", FORKS, server.address]
    assert subprocess.check_output(command, text=True, timeout=60).count("was forked") == 2
    assert client.get_status("hall").epoch_count == 1


def test_in_a_fork_the_cpp_driver_names_it_and_lets_the_child_end(server):
    with Compiled(server.address, HALL) as driver:
        driver.play([0])
        refusal, error, ending = driver.call("fork").split("|")
        assert ("was forked" in refusal, "was forked" in error, ending) == (True, True, "ok 0")
        assert driver.play([1])


def test_a_handler_may_close_the_python_driver_at_any_line_of_a_call(server, client):
    """A handler runs between two lines of the thread that it interrupts, as this tracer does."""

    def closes_at(line):
        id, lines, reported = str(line), iter(range(line, -1, -1)), 0

        def trace(frame, event, argument):
            if event == "line" and next(lines, None) == 0:
                driver.close(60)
            return trace

        driver = Driver(own, replace(HALL, id=id), frame=50, lead=0)
        driver.prepare(0, 60)
        driver.report(0, [])
        with contextlib.suppress(SchedulerError):
            sys.settrace(trace)
            try:
                driver.assignments(1)
                driver.report(1, [])
                reported = 1
            finally:
                sys.settrace(None)
        was_closed = next(lines, None) is None
        driver.close()
        assert client.get_status(id).epoch_count - 1 in (reported, 1)
        return was_closed

    with Client(server.address) as own:
        assert next(n for n in range(1_000) if not closes_at(11 * n)) > 10


def test_a_handler_may_close_the_cpp_driver(server, client):
    for run in range(8):
        with Compiled(server.address, replace(HALL, id=str(run))) as driver:
            assert driver.prepare(0, 60)
            reports, all_sent = map(int, driver.call("close_in_handler", 300 + run).split())
        assert (client.get_status(str(run)).epoch_count, all_sent) == (reports, 1)


def test_the_cpp_driver_refuses_text_that_is_not_utf_8(server):
    with Compiled(server.address, replace(HALL, id="é€😀")) as driver:
        for bad in (b"\xe9", b"\xc0\xaf", b"\xed\xa0\x80"):
            user = replace(HALL.users[0], id=bad.decode(errors="surrogateescape"))
            with pytest.raises(SchedulerError, match=r"users\[0\].id is not UTF-8"):
                driver.update(replace(HALL, id="é€😀", users=[user]))


def test_the_released_cpp_example_builds_and_runs_as_it_is(server, client):
    subprocess.run([built("released_example"), server.address, "5", "1"], check=True, timeout=60)
    assert client.get_status("firmware").epoch_count == 5


def test_structured_bindings_name_the_fields_that_were_released():
    printed = subprocess.check_output([built("bindings")], text=True)
    assert printed == "hall priced 4 pump 2 0.5 11 0.25 0.75"


@pytest.mark.parametrize("cancelled", ["the radio", "all tasks", "its closing", "the loop"])
def test_an_async_driver_that_is_cancelled_sends_what_is_queued(server, client, cancelled):
    async def radio(own, played):
        driver = AsyncDriver(own, HALL, frame=100)
        async with contextlib.nullcontext() if cancelled == "the loop" else driver:
            await driver.prepare(0, 60)
            for slot in range(90):
                driver.report(slot, [Outcome("pump", "11", True)])
            played.set()
            if cancelled != "its closing":
                await asyncio.Event().wait()

    async def main():
        own, played = AsyncClient(server.address), asyncio.Event()
        task = asyncio.create_task(radio(own, played))
        await played.wait()
        if cancelled != "the loop":
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for each in others if cancelled == "all tasks" else [task]:
                each.cancel()
            await asyncio.wait([task])
            await own.close()

    asyncio.run(main())
    assert client.get_status("hall").epoch_count == 90


def test_an_async_driver_says_when_its_loop_is_blocked_or_is_another(server):
    async def main():
        async with AsyncClient(server.address) as own, AsyncDriver(own, HALL) as driver:
            for slot in range(3):
                driver.assignments(slot)
            assert "event loop has not run" in str(driver.error)
            with pytest.raises(SchedulerError, match="only in the event loop that made it"):
                await asyncio.to_thread(asyncio.run, driver.prepare(3, 60))
            assert await driver.prepare(3, 60)
            assert driver.error is None

    asyncio.run(main())
