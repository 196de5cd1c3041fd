"""Who may do what: by bearer token."""

import hmac
import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import grpc

from aoisched.core.errors import quoted
from aoisched.service.errors import CapacityError, ForbiddenError, UnauthenticatedError
from aoisched.service.settings import Token

# More than one, because a rebooted access point's old stream lingers until keepalive ends it.
_STREAMS_PER_ACCESS_POINT = 8
_ANYONE = Token("anyone", "")

Context = grpc.aio.ServicerContext[Any, bytes]


class Gate:
    def __init__(self, tokens: Sequence[Token] | None, max_streams: int) -> None:
        self._key = secrets.token_bytes(32)
        self._tokens: dict[bytes, Token] | None = None
        self._listed: Sequence[Token] | None = None
        self._by_name: dict[str, Token] = {}
        if tokens is not None:
            self.accept(tokens)
        self._max_streams = max_streams
        self._streams: Counter[str] = Counter()
        self.open_streams = 0

    def accept(self, tokens: Sequence[Token]) -> None:
        """These, and from now on no others."""
        if tokens is not self._listed:
            self._tokens = {self._digest(token.secret): token for token in tokens}
            self._listed, self._by_name = tokens, {token.name: token for token in tokens}

    def _digest(self, secret: str) -> bytes:
        return hmac.digest(self._key, secret.encode(errors="replace"), "sha256")

    def identify(self, context: Context) -> Token:
        if self._tokens is None:
            return _ANYONE
        header = dict(context.invocation_metadata() or ()).get("authorization", "")
        scheme, _, secret = str(header).partition(" ")
        if scheme.lower() != "bearer":
            raise UnauthenticatedError("this server needs a bearer token")
        return self._holder_of(secret)

    def confirm(self, caller: Token) -> Token:
        """The caller of an open stream, as the tokens have it now."""
        if self._tokens is None or self._by_name.get(caller.name) is caller:
            return caller
        return self._holder_of(caller.secret)

    def _holder_of(self, secret: str) -> Token:
        # Tokens are found by a keyed hash, so the time of the search tells nothing about them.
        token = (self._tokens or {}).get(self._digest(secret))
        if token is None or not hmac.compare_digest(token.secret.encode(), secret.encode()):
            raise UnauthenticatedError("the bearer token is not known")
        return token

    @contextmanager
    def admit_stream(self, caller: Token) -> Iterator[None]:
        """Each open stream holds memory, so their number is capped, and so is a token's share."""
        if self.open_streams >= self._max_streams:
            raise CapacityError(
                f"the limit of {self._max_streams:,} open streams is reached (--max-streams)"
            )
        own = caller.access_points
        if own and self._streams[caller.name] >= _STREAMS_PER_ACCESS_POINT * len(own):
            raise CapacityError(
                f"token {quoted(caller.name)} has reached its limit of "
                f"{_STREAMS_PER_ACCESS_POINT} open streams for each of its access points"
            )
        self._streams[caller.name] += 1
        self.open_streams += 1
        try:
            yield
        finally:
            self._streams[caller.name] -= 1
            self.open_streams -= 1


def authorize(caller: Token, access_point_id: str) -> None:
    """It comes before any look-up, so a refusal does not tell whether the access point exists."""
    if caller.access_points is not None and access_point_id not in caller.access_points:
        raise ForbiddenError(
            f"token {quoted(caller.name)} is not for access point {quoted(access_point_id)}"
        )
