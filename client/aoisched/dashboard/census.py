"""The summaries of all access points, gathered from every replica."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from heapq import nsmallest
from typing import NamedTuple

from aoisched.client import AsyncClient, NotFoundError, Summary
from aoisched.dashboard.feed import Feed, Reading

_PERIOD_SECONDS = 2.0
_STATUSES_AT_ONCE = 25
_LEAST_SILENCE_SECONDS = 30.0
_LEAST_SILENT_EPOCHS = 10


class Sighting(NamedTuple):
    summary: Summary
    read_at: float
    moved_at: float
    """When its present epoch was first seen. Both times are on the monotonic clock."""

    @property
    def silent_seconds(self) -> float:
        """How long it has closed no epoch, if that is long enough to matter, and else 0."""
        seconds = self.read_at - self.moved_at
        least = max(_LEAST_SILENCE_SECONDS, _LEAST_SILENT_EPOCHS * self.summary.epoch_seconds)
        return seconds if seconds >= least else 0.0


@dataclass(frozen=True)
class Fleet:
    sightings: Mapping[str, Sighting | None] = field(default_factory=dict)
    """By id, with None for an access point that has not been read yet."""
    failures: Mapping[str, Exception] = field(default_factory=dict)
    """By address, for the replicas that fail while another answers."""


class Census:
    """A replica has summaries only of the access points that it serves. Any others, such as idle
    ones or those of a server of an earlier release, are read one by one, a few at a time."""

    def __init__(self, client: AsyncClient, replicas: Mapping[str, AsyncClient]) -> None:
        self._client = client
        self._listings = {
            address: Feed(replica.list_summaries, _PERIOD_SECONDS)
            for address, replica in replicas.items()
        }
        self._stragglers = Feed(self._read_stragglers, _PERIOD_SECONDS / 4)
        self._unsummarized: list[str] = []
        self._sightings: dict[str, Sighting | None] = {}
        self._merged: list[object] = []
        self._reading: Reading[Fleet] = Reading()

    def read(self) -> Reading[Fleet]:
        listings = {address: feed.read() for address, feed in self._listings.items()}
        stragglers = self._stragglers.read() if self._unsummarized else None
        if (readings := [*listings.values(), stragglers]) != self._merged:
            self._merged, self._reading = [*readings], self._merge(listings)
        return self._reading

    def close(self) -> None:
        self._stragglers.close()
        for feed in self._listings.values():
            feed.close()

    def _merge(self, listings: Mapping[str, Reading[dict[str, Summary | None]]]) -> Reading[Fleet]:
        failures = {address: each.error for address, each in listings.items() if each.error}
        answers = [each for each in listings.values() if each.value is not None and not each.error]
        if not answers:
            error = next(iter(failures.values())) if len(failures) == len(listings) else None
            return Reading(self._reading.value, self._reading.read_at, error)
        answers.sort(key=lambda each: each.read_at)
        self._sightings = {id: self._sightings.get(id) for id in answers[-1].value or ()}
        summarized = set()
        for answer in answers:
            for id, summary in (answer.value or {}).items():
                if summary:
                    summarized.add(id)
                    self._note(summary, answer.read_at)
        self._unsummarized = [id for id in self._sightings if id not in summarized]
        return Reading(Fleet(self._sightings, failures), answers[-1].read_at)

    def _note(self, summary: Summary, read_at: float) -> None:
        if summary.id not in self._sightings:  # It has been deleted since.
            return
        before = self._sightings[summary.id]
        if before is None or before.read_at < read_at:
            moved_at = before.moved_at if before and before.summary.epoch == summary.epoch else None
            self._sightings[summary.id] = Sighting(summary, read_at, moved_at or read_at)

    async def _read_stragglers(self) -> None:
        def read_at(id: str) -> float:
            return sighting.read_at if (sighting := self._sightings.get(id)) else 0.0

        for id in nsmallest(_STATUSES_AT_ONCE, self._unsummarized, key=read_at):
            if read_at(id) < time.monotonic() - _PERIOD_SECONDS:
                with suppress(NotFoundError):
                    self._note(Summary.of(id, await self._client.get_status(id)), time.monotonic())
