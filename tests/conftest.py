import gc
import os
import re
from contextlib import ExitStack
from pathlib import Path

import grpc
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from aoisched.client import Client
from aoisched.jit import prepare
from aoisched.v1.scheduler_pb2_grpc import SchedulerServiceStub
from tests.support.postgres import Cluster
from tests.support.processes import ServerProcess
from tests.support.servers import ServerThread

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
threadpool_limits(1)


def pytest_sessionstart():
    prepare(lambda: print("Compiling the kernels, once."))


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would walk all of Numba, SciPy and the tests.


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start_server(cleanup):
    """Starts real gRPC servers on loopback, in this process."""

    return lambda **options: cleanup.enter_context(ServerThread(**options))


@pytest.fixture
def spawn_server(cleanup, tmp_path):
    """Starts `aoisched serve` in processes of their own."""

    def spawn(*arguments, **options):
        return cleanup.enter_context(ServerProcess(tmp_path, *arguments, **options))

    return spawn


@pytest.fixture
def connect(cleanup):
    def client_of(*servers, **options):
        addresses = [server.address for server in servers]
        return cleanup.enter_context(Client(addresses, **{"timeout": 30} | options))

    return client_of


@pytest.fixture
def open_channel(cleanup):
    options = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)]
    return lambda address: cleanup.enter_context(grpc.insecure_channel(address, options))


@pytest.fixture
def server(start_server):
    return start_server()


@pytest.fixture
def client(server, connect):
    return connect(server)


@pytest.fixture
def stub(server, open_channel):
    return SchedulerServiceStub(open_channel(server.address))


@pytest.fixture(scope="session")
def postgres():
    with Cluster() as cluster:
        yield cluster


@pytest.fixture
def database(postgres):
    """The URL of an empty database."""
    return postgres.new_database()


@pytest.fixture
def pooled_database(postgres, cleanup):
    """The same, behind PgBouncer in transaction mode."""
    return cleanup.enter_context(postgres.pooler(postgres.new_database()))


@pytest.fixture(scope="session")
def grenoble():
    folder = os.environ.get("AOISCHED_TRACES")
    if not folder:
        pytest.skip("AOISCHED_TRACES does not name the folder of grenoble.k7.gz")
    return Path(folder) / "grenoble.k7.gz"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    mark_for_the_floors(items)
    # The long tests go first, so that none is left to run alone at the end. One of them builds the
    # C++ driver, and the others that need it come when that is done.
    order = ["cpp", "replicas", "compose", "model", "crashes", "quality", "databases", "limits"]
    order += ["upgrade", "comparison", "commands", "driver_faults", "access_point", "stores"]
    ranks = {f"test_{name}": rank for rank, name in enumerate(order)}
    builder = next((item for item in items if item.path.stem == "test_driver_faults"), None)
    items.sort(key=lambda item: -1 if item is builder else ranks.get(item.path.stem, len(order)))


def mark_for_the_floors(items):
    """Between them, these use every dependency in each of the ways that the product does."""
    names = "api|clients|plans|samples|metrics|formats|access|scenarios|commands"
    names += "|bound|selection|index|policies|priced|sampling|budgets|fuzz"  # And every kernel.
    for item in items:
        if re.fullmatch(f"test_({names})", item.path.stem) and "_a_mistake_" not in item.name:
            item.add_marker(pytest.mark.floors)
