"""The library in processes that fork, that change event loops, and that run for long."""

import asyncio
import gc
import subprocess
import sys
import threading
from dataclasses import replace

import pytest

from aoisched.client import AsyncClient, Client
from tests.support.networks import HALL
from tests.support.processes import Scrape, eventually

FORKS = """
import os, sys
from aoisched.client import Client, SchedulerError
client = Client(sys.argv[1], timeout=30)
if sys.argv[2] == "used":
    client.is_serving()
if os.fork():
    os.wait()
else:
    try:
        print(client.is_serving(), flush=True)
    except SchedulerError as error:
        print(error, flush=True)
os._exit(0)
"""


@pytest.mark.parametrize(("state", "expected"), [("new", "True"), ("used", "forked")])
def test_after_a_fork_a_client_works_or_says_why_not(server, state, expected):
    command = [sys.executable, "-c", FORKS, server.address, state]
    assert expected in subprocess.check_output(command, text=True, timeout=60)


def test_an_async_client_may_be_made_before_its_loop_and_outlive_it(server):
    client = AsyncClient(server.address, timeout=30)
    asyncio.run(client.create_access_point(HALL))
    assert [asyncio.run(client.step("hall", epoch)).epoch for epoch in (1, 2)] == [1, 2]
    asyncio.run(client.close())


def test_many_access_points_share_a_few_streams_and_a_dropped_client_frees_them(spawn_server):
    server, before = spawn_server("--store", "memory"), set(threading.enumerate())
    client = Client(server.address, timeout=30)
    for id in map(str, range(30)):
        client.create_access_point(replace(HALL, id=id))
        client.step(id)
    assert 0 < Scrape(server).value("aoisched_open_streams") <= 8
    del client
    gc.collect()
    eventually(lambda: set(threading.enumerate()) <= before)
    eventually(lambda: Scrape(server).value("aoisched_open_streams") == 0)
