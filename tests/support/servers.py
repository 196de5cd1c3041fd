"""A real server in this process, on an event loop of its own."""

import asyncio
import threading
from concurrent.futures import Future

from aoisched.service.security.files import Followed
from aoisched.service.server import serving
from aoisched.service.settings import Settings


class ServerThread:
    def __init__(self, **options):
        defaults = {"listen": "127.0.0.1:0", "metrics_listen": "127.0.0.1:0", "store": "memory"}
        if tokens := options.get("tokens"):
            options["tokens"] = Followed("tokens", [], lambda: tokens)
        started, self._stopping = Future(), Future()

        async def run():
            self.loop = asyncio.get_running_loop()
            try:
                async with serving(Settings(**defaults | options)) as addresses:
                    started.set_result(addresses)
                    await asyncio.wrap_future(self._stopping)
            except Exception as error:
                started.set_exception(error)

        self._thread = threading.Thread(target=lambda: asyncio.run(run()), daemon=True)
        self._thread.start()
        self.address, self.metrics_address, self.health_address = started.result()

    def stop(self):
        if not self._stopping.done():
            self._stopping.set_result(None)
        self._thread.join()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()
