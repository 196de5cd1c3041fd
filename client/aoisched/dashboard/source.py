"""All that the pages ask of the server. Any number of open pages share each question."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable
from contextlib import AsyncExitStack
from functools import partial
from typing import Any, Self, TypeVar

from aoisched.client import Activity, AsyncClient
from aoisched.dashboard.census import Census
from aoisched.dashboard.estimator import estimate_apart
from aoisched.dashboard.feed import Feed, Reading
from aoisched.diagnosis.round_robin import Comparison, check_estimable

T = TypeVar("T")
Links = dict[str, dict[str, float]]

_ACTIVITY_SECONDS = 1.0
_LINKS_SECONDS = 3.0
_ESTIMATE_SECONDS = 30.0
_UNUSED_SECONDS = 30.0
"""A feed that no page has read for so long is dropped."""


class Source:
    def __init__(self, addresses: str, **options: Any) -> None:
        """The arguments are those of `AsyncClient`."""
        self._client = AsyncClient(addresses, **options)
        self.addresses = [*dict.fromkeys(each.strip() for each in addresses.split(","))]
        self._replicas = {address: AsyncClient(address, **options) for address in self.addresses}
        self.census = Census(self._client, self._replicas)
        self._feeds: dict[Hashable, Feed[Any]] = {}
        self._simulating = asyncio.Lock()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.census.close()
        for feed in self._feeds.values():
            feed.close()
        async with AsyncExitStack() as closing:
            for client in (self._client, *self._replicas.values()):
                closing.push_async_callback(client.close)

    def activity(self, id: str, user_id: str = "") -> Reading[Activity]:
        ask = partial(self._client.get_activity, id, user_id)
        return self._read(("activity", id, user_id), ask, _ACTIVITY_SECONDS)

    def links(self, id: str) -> Reading[Links]:
        ask = partial(self._client.get_link_estimates, id)
        return self._read(("links", id), ask, _LINKS_SECONDS)

    def round_robin(self, id: str) -> Reading[Comparison]:
        return self._read(("round robin", id), partial(self._estimate, id), _ESTIMATE_SECONDS)

    def _read(self, key: Hashable, ask: Callable[[], Awaitable[T]], period: float) -> Reading[T]:
        unused_since = time.monotonic() - _UNUSED_SECONDS
        for unused in [each for each, feed in self._feeds.items() if feed.used_at < unused_since]:
            self._feeds.pop(unused).close()
        if key not in self._feeds:
            self._feeds[key] = Feed(ask, period)
        return self._feeds[key].read()

    async def _estimate(self, id: str) -> Comparison:
        async with self._simulating:
            client = self._client
            check_estimable(status := await client.get_status(id))
            configuration = await client.get_access_point(id)
            links = await client.get_link_estimates(id) if status.policy.estimator == "link" else {}
            return await estimate_apart(configuration, status, links)
