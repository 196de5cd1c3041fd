"""The web server. NiceGUI keeps its application in a global, so a process can serve only one."""

import asyncio
import ipaddress
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from urllib.parse import urlsplit

import uvicorn
from fastapi import FastAPI
from fastapi.responses import PlainTextResponse
from nicegui import ui
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from aoisched.dashboard.pages.access_point import AccessPointPage
from aoisched.dashboard.pages.fleet import FleetPage
from aoisched.dashboard.pages.user import UserPage
from aoisched.dashboard.source import Source

_ICON = """<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16">
<rect width="16" height="16" rx="3" fill="#1c2733"/>
<path d="M2 12 7 4v8l6-8v8" fill="none" stroke="#fff" stroke-width="1.5" stroke-linejoin="round"/>
</svg>"""
_STOPPING_SECONDS = 1
_RECONNECT_SECONDS = 15
"""NiceGUI derives its heartbeat from this. With its default, a busy machine loses the page."""


@asynccontextmanager
async def serving(source: Source, listener: socket.socket, host: str | None) -> AsyncIterator[None]:
    """With a `host`, it answers only requests for that name, for localhost or for an IP address."""

    @ui.page("/")
    def fleet() -> None:
        FleetPage(source)

    @ui.page("/access-point")
    def access_point(id: str = "") -> None:
        AccessPointPage(source, id)

    @ui.page("/user")
    def user(access_point: str = "", id: str = "") -> None:
        UserPage(source, access_point, id)

    app = FastAPI(openapi_url=None)
    ui.run_with(
        app,
        title="aoisched",
        favicon=_ICON,
        language="en-US",
        tailwind=False,
        reconnect_timeout=_RECONNECT_SECONDS,
        binding_refresh_interval=None,
        message_history_length=0,  # After a lost connection, the browser loads the page anew.
        show_welcome_message=False,
    )
    config = uvicorn.Config(
        _HostCheck(app, host) if host else app,
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=_STOPPING_SECONDS,
    )
    server = _Server(config)
    running = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await running


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command handles them."""
        yield


class _HostCheck:
    """Any web site can point a name of its own at 127.0.0.1, and so read a page on loopback
    (DNS rebinding). Its requests then carry that name."""

    def __init__(self, app: ASGIApp, host: str) -> None:
        self.app, self._names = app, {host.lower(), "localhost"}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or self._is_own(Headers(scope=scope).get("host", "")):
            await self.app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            text = "The dashboard answers under another host name only with --allow-public.\n"
            await PlainTextResponse(text, 400)(scope, receive, send)

    def _is_own(self, header: str) -> bool:
        with suppress(ValueError):
            name = urlsplit(f"//{header}").hostname or ""
            return name in self._names or bool(ipaddress.ip_address(name))
        return False
