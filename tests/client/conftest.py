import pytest

from tests.support.proxy import Proxy
from tests.support.puppets import PUPPETS


@pytest.fixture(params=PUPPETS)
def language(request):
    return request.param


@pytest.fixture
def proxy(server, cleanup):
    return cleanup.enter_context(Proxy(server.address))


@pytest.fixture
def start_driver(language, proxy, cleanup):
    """Starts one that reaches the server through the proxy."""

    def start(access_point, address=proxy.address, **options):
        return cleanup.enter_context(PUPPETS[language](address, access_point, **options))

    return start
