"""The HTTP server that Prometheus scrapes."""

import threading
from socketserver import TCPServer, ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from prometheus_client import CollectorRegistry, make_wsgi_app

from aoisched.service.settings import Address

_POLL_SECONDS = 0.05


class _Handler(WSGIRequestHandler):
    timeout = 30

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are not news."""


class Exporter(ThreadingMixIn, WSGIServer):
    """Serves from when it is built until `stop`, one scrape at a time."""

    daemon_threads = True

    def __init__(self, address: Address, collectors: CollectorRegistry) -> None:
        self.address_family = address.family
        super().__init__(address, _Handler)
        app, turn = make_wsgi_app(collectors), threading.Lock()

        def in_turn(environment: Any, start_response: Any) -> Any:
            with turn:
                return app(environment, start_response)

        self.set_app(in_turn)
        threading.Thread(target=self.serve_forever, args=[_POLL_SECONDS], daemon=True).start()

    def server_bind(self) -> None:
        # As HTTPServer's, without its reverse look-up of the host, which can take seconds.
        TCPServer.server_bind(self)
        self.server_name, self.server_port = str(self.server_address[0]), self.server_address[1]
        self.setup_environ()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that hangs up or stays silent is no error of ours."""

    def stop(self) -> None:
        self.shutdown()
        self.server_close()
