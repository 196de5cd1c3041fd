"""What can befall a scheduler. The tests and the benchmark put both drivers through each.

A fault is a generator. It yields the address to use, then yields once it has struck, and once more
when it is over, with a server at which the books can be read.
"""

import signal
from contextlib import ExitStack

from tests.support.names import NameServer
from tests.support.processes import ServerProcess
from tests.support.relay import Relay


def stop(server, how=signal.SIGTERM):
    yield server.address
    server.process.send_signal(how)
    server.process.wait()
    yield
    server.start()
    yield server


def kill(server):
    return stop(server, signal.SIGKILL)


def pause(server):
    yield server.address
    server.process.send_signal(signal.SIGSTOP)
    yield
    server.process.send_signal(signal.SIGCONT)
    yield server


def silent_connection(server):
    with Relay(int(server.address.rpartition(":")[2])) as relay:
        yield relay.address
        relay.silence_open_connections()
        yield
        yield server


def lost_store(server):
    yield server.address
    server.kill()
    for path in server.folder.glob("aoisched.db*"):
        path.unlink()
    yield
    server.start()
    yield server


def new_address(server):
    port = server.address.rpartition(":")[2]
    with NameServer("127.0.0.1") as names, ExitStack() as later:
        yield names.target(port)
        server.kill()
        yield
        moved = later.enter_context(ServerProcess(server.folder, address=f"127.0.0.2:{port}"))
        names.host = "127.0.0.2"
        yield moved


def second_address(server):
    with ServerProcess(server.folder, "--store", "memory") as first:
        first.kill()
        yield f"{first.address},{server.address}"
        server.kill()
        yield
        with ServerProcess(server.folder, address=first.address) as moved:
            yield moved


FAULTS = [stop, kill, pause, silent_connection, lost_store, new_address, second_address]
