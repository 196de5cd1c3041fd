"""The example, as a program of its own, against libcoap's server on loopback."""

import json
import runpy
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from aoisched.client import Condition
from tests.support.processes import ROOT, eventually, need

EXAMPLE = ROOT / "client/examples/coap_gateway.py"
SAMPLE = EXAMPLE.with_name("devices.toml").read_text()
PING = bytes([0x40, 0, 0, 1])
"""An empty confirmable message, which any CoAP server answers with a reset."""


@pytest.fixture
def start(cleanup):
    def process(*command, **options):
        started = cleanup.enter_context(subprocess.Popen([*map(str, command)], **options))
        cleanup.callback(started.kill)
        return started

    return process


@pytest.fixture
def start_device(start):
    def device():
        # It listens on TCP too.
        with socket.create_server(("127.0.0.1", 0)) as claim:
            port = claim.getsockname()[1]
        process = start(need("coap-server-notls"), "-A", "127.0.0.1", "-p", port, "-d", 4)
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.settimeout(0.1)

            def answers():
                with suppress(TimeoutError):
                    return probe.sendto(PING, ("127.0.0.1", port)) and probe.recv(64)

            eventually(answers)
        return process, f"coap://127.0.0.1:{port}"

    return device


@pytest.fixture
def start_gateway(start, server, tmp_path):
    def gateway(text, *arguments):
        (path := tmp_path / "devices.toml").write_text(text)
        command = sys.executable, EXAMPLE, path, "--server", server.address, *arguments
        return start(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    return gateway


def put(url, value):
    command = need("coap-client-notls"), "-m", "put", "-e", json.dumps(value), url
    subprocess.run(command, check=True, capture_output=True, timeout=60)


def test_it_prints_each_sample_once_and_rides_out_broken_devices(
    start_device, start_gateway, client, cleanup
):
    (_, url), (mortal, mortal_url) = start_device(), start_device()
    put(f"{url}/meter", first := {"t": round(time.time() - 60), "watts": 7})
    silent = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    silent.bind(("127.0.0.1", 0))
    gateway = start_gateway(f"""
        epoch_seconds = 0.01
        timeout_seconds = 0.3
        [devices]
        clock = {{ url = "{url}/time?ticks", mean_age_seconds = 0.1 }}
        meter = {{ url = "{url}/meter", mean_age_seconds = 60, time_key = "t" }}
        mistyped = {{ url = "{url}/tiem", mean_age_seconds = 1 }}
        mortal = {{ url = "{mortal_url}/time", mean_age_seconds = 0.1 }}
        silent = {{ url = "coap://127.0.0.1:{silent.getsockname()[1]}/", mean_age_seconds = 1 }}
    """)
    readings = []

    def users():
        return {user.id: user for user in client.get_status("gateway").users}

    def of(device):
        return [each for each in readings if each["device"] == device]

    def read_until(condition):
        eventually(lambda: readings.append(json.loads(gateway.stdout.readline())) or condition())

    read_until(lambda: of("mortal") and users()["meter"].grant_count >= 3)
    mortal.kill()
    put(f"{url}/meter", second := {"t": round(time.time()), "watts": 8})
    broken = "mistyped", "mortal", "silent"
    read_until(lambda: len(of("meter")) == 2)
    read_until(lambda: all(users()[id].condition == Condition.NOT_ANSWERING for id in broken))
    gateway.send_signal(signal.SIGTERM)
    _, errors = gateway.communicate(timeout=60)

    assert gateway.returncode == 0
    assert [(each["time"], json.loads(each["payload"])) for each in of("meter")] == [
        (sample["t"], sample) for sample in (first, second)
    ]
    assert of("clock")
    assert all(abs(int(each["payload"]) - each["time"]) < 5 for each in of("clock"))
    assert not of("mistyped") + of("silent")
    assert users()["clock"].condition == Condition.SERVED
    assert users()["clock"].target.mean_age_epochs == pytest.approx(10)
    assert "'mistyped'" in errors
    assert "4.04" in errors
    assert "'clock'" not in errors
    assert "Traceback" not in errors, errors


def test_the_sample_file_works_and_a_closed_pipe_ends_it_quietly(start_device, start_gateway):
    _, url = start_device()
    gateway = start_gateway(SAMPLE.replace("coap://127.0.0.1", url))
    seen = set()
    eventually(lambda: seen.add(json.loads(gateway.stdout.readline())["device"]) or len(seen) > 1)
    gateway.stdout.close()
    assert gateway.wait(60) == 0
    assert seen == {"clock", "greeting"}
    assert "Error" not in gateway.stderr.read()


def test_a_target_that_the_server_refuses_ends_it_with_the_reason(start_device, start_gateway):
    _, url = start_device()
    text = SAMPLE.replace("coap://127.0.0.1", url).replace("= 0.3", "= 1e9")
    gateway = start_gateway(text)
    _, errors = gateway.communicate(timeout=60)
    assert gateway.returncode == 1
    assert "target.mean_age_epochs is 1" in errors
    assert "Traceback" not in errors


@pytest.mark.parametrize(
    ("right", "wrong", "named"),
    [
        ("coap://127.0.0.1/time", "127.0.0.1/time", "devices.clock.url: .* coap://"),
        ("coap://127.0.0.1/time", "coap:///time", "devices.clock.url"),
        ("coap://127.0.0.1/time", "coap://127.0.0.1:x/", "devices.clock.url"),
        ("mean_age_seconds = 2", "mean_age = 2", "devices.greeting.mean_age: Extra"),
        ("= 0.3", '= "300ms"', "devices.clock.mean_age_seconds: .* number"),
        ("= 0.1", "= 0", "epoch_seconds: .* greater than 0"),
        ("= 0.3", "= 0.05", "mean_age_seconds of .clock. must be at least epoch_seconds"),
        ("= 0.1", "= 0,1", "line 3"),
        ("[devices.greeting]", "[devices.clock]", "twice"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, right, wrong, named):
    (path := tmp_path / "devices.toml").write_text(SAMPLE.replace(right, wrong))
    with pytest.raises(SystemExit, match=named):
        runpy.run_path(str(EXAMPLE))["load"](path)


def test_a_file_saved_on_windows_is_read_alike(tmp_path):
    load = runpy.run_path(str(EXAMPLE))["load"]
    (path := tmp_path / "devices.toml").write_text(SAMPLE, "utf-8-sig", newline="\r\n")
    assert load(path) == load(EXAMPLE.with_name("devices.toml"))
    path.write_text(SAMPLE, "utf-16")
    with pytest.raises(SystemExit, match="UTF-8"):
        load(path)
