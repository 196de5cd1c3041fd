"""The HTTP server that Prometheus scrapes."""

import asyncio
import threading
import zlib
from collections.abc import Callable, Coroutine, Sequence
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from aoisched.service.settings import Address

Page = Sequence[bytes | bytearray]

_POLL_SECONDS = 0.05
_GZIP = 31
_MOST_CONNECTIONS = 64


class Exporter(ThreadingTCPServer):
    """Serves from when it is built until `stop`. Build it on the event loop."""

    daemon_threads = allow_reuse_address = True
    request_queue_size = 128

    def __init__(self, address: Address, render: Callable[[], Coroutine[Any, Any, Page]]) -> None:
        self.address_family = address.family
        super().__init__(address, _Handler)
        self._render = render
        self._loop = asyncio.get_running_loop()
        self._rendering: asyncio.Task[Page] | None = None
        self._room = threading.Semaphore(_MOST_CONNECTIONS)
        threading.Thread(target=self.serve_forever, args=[_POLL_SECONDS], daemon=True).start()

    def page(self) -> Page:
        return asyncio.run_coroutine_threadsafe(self._shared_page(), self._loop).result()

    async def _shared_page(self) -> Page:
        """Scrapes that overlap get one page, so those that were abandoned cannot pile up."""
        rendering = self._rendering = self._rendering or asyncio.create_task(self._render())
        try:
            return await rendering
        finally:
            if self._rendering is rendering:
                self._rendering = None

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """Each holds a thread and an open file, so one too many is closed at once."""
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that hangs up or stays silent is no error of ours."""

    def stop(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    timeout = 30
    server: Exporter

    def do_GET(self) -> None:
        page = self.server.page()
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        if "gzip" in self.headers.get("Accept-Encoding", ""):
            self.send_header("Content-Encoding", "gzip")
            packer = zlib.compressobj(1, wbits=_GZIP)
            page = [*map(packer.compress, page), packer.flush()]
        self.send_header("Content-Length", str(sum(map(len, page))))
        self.end_headers()
        for part in page:
            self.wfile.write(part)

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are not news."""
