"""Keeps the readings of CoAP devices fresh, and prints them as JSON Lines.

    python coap_gateway.py devices.toml --server 127.0.0.1:50051

`devices.toml` beside this file shows the format, and docs/polling.md explains it.
"""

import argparse
import asyncio
import json
import logging
import os
import signal
import sys
import time
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import aiocoap
from pydantic import BaseModel, Field, ValidationError, ValidationInfo, field_validator

from aoisched.client import (
    DEFAULT_ADDRESS,
    AccessPoint,
    AgeTarget,
    AsyncClient,
    Channel,
    Poller,
    SchedulerError,
    User,
)

Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]


class Device(BaseModel, extra="forbid", str_strip_whitespace=True):
    url: str
    mean_age_seconds: Seconds
    time_key: str = ""
    """The key of a JSON payload that holds the sample's Unix time, if it has one."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if not url.lower().startswith("coap://"):
            raise ValueError("it must begin with coap://")
        aiocoap.Message(uri=url)  # It raises a ValueError if it cannot parse the rest.
        return url


class Settings(BaseModel, extra="forbid"):
    name: str = "gateway"
    epoch_seconds: Seconds
    timeout_seconds: Seconds = 1.0
    devices: dict[str, Device] = Field(min_length=1)

    @field_validator("devices")
    @classmethod
    def _check_ages(cls, devices: dict[str, Device], info: ValidationInfo) -> dict[str, Device]:
        for id, device in devices.items():
            if device.mean_age_seconds < info.data.get("epoch_seconds", 0):
                raise ValueError(f"mean_age_seconds of {id!r} must be at least epoch_seconds")
        return devices

    def access_point(self) -> AccessPoint:
        users = [
            User(id, target=AgeTarget(mean_age_epochs=each.mean_age_seconds / self.epoch_seconds))
            for id, each in self.devices.items()
        ]
        return AccessPoint(self.name, users, [Channel("coap")], epoch_seconds=self.epoch_seconds)


def _on_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """aiocoap raises this error, harmlessly, if an answer comes as its request is cancelled."""
    if not isinstance(context.get("exception"), asyncio.InvalidStateError):
        loop.default_exception_handler(context)


async def run(settings: Settings, server: str, seconds: float | None) -> None:
    # On a shared socket, Linux would fail the next request to anyone after one device's ICMP error.
    contexts = {id: await aiocoap.Context.create_client_context() for id in settings.devices}
    printed: dict[str, float] = {}
    this_task = asyncio.current_task()
    assert this_task

    async def read(user_id: str, channel_id: str) -> float | None:
        device = settings.devices[user_id]
        # Not confirmable: CoAP's own retries would come after seconds, and outside the schedule.
        tuning = aiocoap.Unreliable()
        request = aiocoap.Message(code=aiocoap.GET, uri=device.url, transport_tuning=tuning)
        asked_at = time.time()
        answer = await contexts[user_id].request(request).response_raising
        payload = answer.payload.decode(errors="backslashreplace")
        taken_at = float(json.loads(payload)[device.time_key]) if device.time_key else asked_at
        if printed.get(user_id) != taken_at:
            printed[user_id] = taken_at
            reading = {"device": user_id, "time": taken_at, "payload": payload}
            try:
                print(json.dumps(reading, allow_nan=False), flush=True)
            except BrokenPipeError:  # Nobody reads on, as after `| head`.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                this_task.cancel()
        return taken_at if device.time_key else None

    loop = asyncio.get_running_loop()
    loop.set_exception_handler(_on_error)
    logging.getLogger("coap").setLevel(logging.CRITICAL)  # The poller logs each failed request.
    if sys.platform != "win32":
        loop.add_signal_handler(signal.SIGTERM, this_task.cancel)
    try:
        async with AsyncClient(server) as client:
            poller = Poller(client, settings.access_point(), read, settings.timeout_seconds)
            await poller.run(seconds)
    finally:
        await asyncio.gather(*(context.shutdown() for context in contexts.values()))


def load(path: Path) -> Settings:
    try:
        return Settings.model_validate(tomllib.loads(path.read_text("utf-8-sig")))
    except ValidationError as error:
        places = ((".".join(map(str, each["loc"])), each["msg"]) for each in error.errors())
        sys.exit("\n".join(f"{path}: {place}: {problem}" for place, problem in places))
    except UnicodeDecodeError:
        sys.exit(f"{path}: save it as UTF-8")
    except (OSError, tomllib.TOMLDecodeError) as error:
        sys.exit(f"{path}: {error}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path, help="the devices, in TOML")
    parser.add_argument("--server", default=DEFAULT_ADDRESS, help="the scheduler's host and port")
    parser.add_argument("--seconds", type=float, help="stop after so long")
    arguments = parser.parse_args()
    try:
        with suppress(KeyboardInterrupt, asyncio.CancelledError):
            asyncio.run(run(load(arguments.file), arguments.server, arguments.seconds))
    except (SchedulerError, OSError) as error:
        sys.exit(str(error))
