"""Where a call goes, with which credentials, and when it is tried again."""

import hashlib
import re
import time
from collections.abc import Iterable, Sequence
from urllib.parse import quote

from aoisched.client._backoff import Backoff
from aoisched.client._connection import is_in_broken_fork, seconds_of
from aoisched.client._errors import (
    InvalidArgumentError,
    NotFoundError,
    SchedulerError,
    UnavailableError,
    wrong,
)
from aoisched.client._tls import Tls, explained

ROUTING_KEY = "aoisched-access-point"
_MOST_REFUSALS_KEPT = 16_384

Metadata = tuple[tuple[str, str], ...]


class _Refusals:
    """Of one access point's calls by one overloaded server. They count from call to call."""

    def __init__(self) -> None:
        self.backoff, self.until, self.cause = Backoff(), 0.0, ""


class Router:
    """Keeps each access point on one address, and moves it to the next when that one fails."""

    def __init__(
        self, addresses: str | Sequence[str], token: str | None, timeout: float, tls: Tls | None
    ) -> None:
        self.tls = tls
        listed = addresses.split(",") if isinstance(addresses, str) else addresses
        listed = list(listed) if isinstance(listed, Iterable) else [listed]
        if not all(isinstance(address, str) for address in listed):
            raise wrong("addresses", addresses, "HOST:PORT, or a list of such")
        self.addresses = list(dict.fromkeys(address.strip() for address in listed))
        if not self.addresses or not all(self.addresses):
            raise InvalidArgumentError("a server address is empty; it is written HOST:PORT")
        for address in self.addresses:
            if address.lower().startswith(("http://", "https://", "grpc://", "grpcs://")):
                raise wrong("a server address", address, "HOST:PORT, and not a URL")
        if token is not None and not (isinstance(token, str) and re.fullmatch("[ -~]+", token)):
            raise InvalidArgumentError("the token must be one line of printable ASCII")
        self._credentials: Metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self._timeout = timeout
        self._orders: dict[str, list[str]] = {}
        self.refusals: dict[tuple[str, str], _Refusals] = {}
        """By address and access point."""
        self.closed = False

    def metadata(self, access_point_id: str) -> Metadata:
        if not access_point_id:
            return self._credentials
        # Cut short, so that an id past the limit is refused by name and not as a large header.
        return (*self._credentials, (ROUTING_KEY, quote(access_point_id[:128], safe=":")))

    def attempts(self, access_point_id: str, timeout: float | None, repeats: bool) -> "Attempts":
        if self.closed:
            raise SchedulerError("the client is closed")
        if is_in_broken_fork():
            raise SchedulerError(
                "this process was forked with a client connected, which gRPC does not survive; "
                "use multiprocessing's 'spawn', or fork before the first call"
            )
        seconds = seconds_of(self._timeout if timeout is None else timeout)
        if len(self.addresses) == 1:
            return Attempts(self, access_point_id, self.addresses, seconds, repeats)
        if access_point_id not in self._orders:
            # Rendezvous hashing: all clients agree on a home, and the fleet spreads evenly.
            self._orders[access_point_id] = sorted(
                self.addresses,
                key=lambda address: hashlib.sha256(
                    f"{address} {access_point_id}".encode()
                ).digest(),
            )
        return Attempts(self, access_point_id, self._orders[access_point_id], seconds, repeats)


class Attempts:
    """The tries of one call within its deadline. Every call of the API is safe to repeat.

    Unless it `repeats`, each address gets one try, and the pauses are left to the caller.
    """

    def __init__(
        self, router: Router, id: str, order: list[str], seconds: float, repeats: bool
    ) -> None:
        self._router, self._id, self._order = router, id, order
        self._seconds, self._repeats = seconds, repeats
        self._deadline = time.monotonic() + seconds
        self._failures = 0
        self._backoff = Backoff()
        self._error: SchedulerError | None = None
        self._cause = ""
        self.address = order[0]

    def pause(self) -> float:
        """The seconds to wait before the next try. Raises if there is to be none."""
        self.address, pause = self._order[0], 0.0
        if self._error and not self._failures % len(self._order):
            if not self._repeats:
                raise self._given_up(self._error, "")
            pause = self._backoff.pause_after(self._error)
        if self._repeats and (refusals := self._router.refusals.get((self.address, self._id))):
            pause = max(pause, refusals.until - time.monotonic())
            self._cause = self._cause or refusals.cause
        if (pause or self._error) and time.monotonic() + pause >= self._deadline:
            error = self._error or UnavailableError(self._cause, "OVERLOADED")
            raise self._given_up(error, f" within {self._seconds:g} s")
        return pause

    def seconds(self) -> float:
        """For the next try: a silent server leaves time for the others."""
        left = max(self._deadline - time.monotonic(), 0.001)
        return min(left, self._seconds / len(self._order))

    def succeed(self) -> None:
        if refusals := self._router.refusals.get(key := (self.address, self._id)):
            refusals.backoff.succeed()
            if not refusals.backoff.failures:
                self._router.refusals.pop(key, None)

    def was_done_by_earlier_try(self, method: str, error: SchedulerError) -> bool:
        """A deletion whose answer was lost finds nothing the second time."""
        deleted = method == "DeleteAccessPoint" and isinstance(error, NotFoundError)
        return deleted and self._failures > 0

    def fail(self, error: SchedulerError) -> None:
        """Raises it, unless another try may help."""
        if not isinstance(error, UnavailableError):
            raise error from None
        if not self._cause or "deadline" not in str(error).lower():
            self._cause = str(error)
        self._failures, self._error = self._failures + 1, error
        if self._order[0] == self.address:
            self._order[:] = [*self._order[1:], self.address]
        if error.reason == "OVERLOADED" and self._repeats:
            if len(known := self._router.refusals) >= _MOST_REFUSALS_KEPT:
                known.clear()
            refusals = known.setdefault((self.address, self._id), _Refusals())
            refusals.until = time.monotonic() + refusals.backoff.pause_after(error)
            refusals.cause = str(error)

    def _given_up(self, last: SchedulerError, when: str) -> UnavailableError:
        cause, addresses = explained(self._cause, self._router.tls), ", ".join(sorted(self._order))
        error = UnavailableError(f"no answer from {addresses}{when}: {cause}", last.reason)
        error._stay_away = last._stay_away
        return error
