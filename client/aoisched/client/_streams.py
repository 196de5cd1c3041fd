"""The blocking client's Step streams. Each holds two threads, so they are few and do not linger."""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc

from aoisched.client._errors import SchedulerError, UnavailableError, deadline_exceeded, translated
from aoisched.client._routing import Metadata

_MOST_OWN = 4
"""So many access points get a stream with their routing key. Any others share streams without."""
_MOST_SHARED = 4
_IDLE_SECONDS = 10.0


class Stream:
    """It has a deadline for each reply, which gRPC offers only for the whole."""

    def __init__(self, method: Any, metadata: Metadata) -> None:
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.claim = threading.Lock()
        """Held by its user, and for good once it has ended."""
        self.claim.acquire()
        self._call = method(self._until_idle(), metadata=metadata)
        threading.Thread(target=self._read, name="aoisched-step", daemon=True).start()

    def _until_idle(self) -> Iterator[Any]:
        while True:
            try:
                if (request := self._requests.get(timeout=_IDLE_SECONDS)) is None:
                    return
                yield request
            except queue.Empty:
                if self.claim.acquire(blocking=False):
                    return

    def _read(self) -> None:
        try:
            for reply in self._call:
                self._replies.put(reply)
            self._replies.put(UnavailableError("the server ended the stream"))
        except grpc.RpcError as error:
            self._replies.put(translated(error))

    def exchange(self, request: Any, seconds: float) -> Any:
        self._requests.put(request)
        try:
            reply = self._replies.get(timeout=seconds)
        except queue.Empty:
            raise deadline_exceeded() from None
        if isinstance(reply, SchedulerError):
            raise reply
        return reply

    def close(self) -> None:
        self._call.cancel()
        self._requests.put(None)


class Streams:
    """A stream is taken out while in use, so two threads never share one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[tuple[str, str, Stream]] = []

    @contextmanager
    def borrow(
        self, address: str, id: str, method: Any, metadata: Callable[[str], Metadata]
    ) -> Iterator[Stream]:
        with self._lock:
            owners = [owner for _, owner, idle in self._idle if owner and not idle.claim.locked()]
            owner = id if id in owners or len(owners) < _MOST_OWN else ""
            found = (idle for *key, idle in self._idle if key == [address, owner])
            stream = next((idle for idle in found if idle.claim.acquire(blocking=False)), None)
            self._idle = [entry for entry in self._idle if not entry[2].claim.locked()]
        stream = stream or Stream(method, metadata(owner))
        try:
            yield stream
        except BaseException:
            stream.close()
            raise
        with self._lock:
            stream.claim.release()
            self._idle.append((address, owner, stream))
            if len(self._idle) > _MOST_OWN + _MOST_SHARED:
                self._idle.pop(0)[2].close()

    def close(self, id: str | None = None) -> None:
        """All, or those of one access point."""
        with self._lock:
            for _, owner, stream in self._idle:
                if id in (None, owner):
                    stream.claim.acquire(blocking=False)
                    stream.close()
