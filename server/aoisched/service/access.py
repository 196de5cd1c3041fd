"""Who may do what: bearer tokens, and the server's side of TLS."""

import hmac
import secrets
import ssl
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import grpc

from aoisched.core.errors import quoted
from aoisched.service.errors import CapacityError, ForbiddenError, UnauthenticatedError
from aoisched.service.settings import Settings, SetupError, Token

# More than one, because a rebooted access point's old stream lingers until keepalive ends it.
_STREAMS_PER_ACCESS_POINT = 8
_ANYONE = Token("anyone", "")

Context = grpc.aio.ServicerContext[Any, bytes]


class Gate:
    def __init__(self, tokens: Sequence[Token] | None, max_streams: int) -> None:
        self._key = secrets.token_bytes(32)
        self._tokens = None if tokens is None else {self._digest(t.secret): t for t in tokens}
        self._max_streams = max_streams
        self._streams: Counter[str] = Counter()
        self.open_streams = 0

    def _digest(self, secret: str) -> bytes:
        return hmac.digest(self._key, secret.encode(errors="replace"), "sha256")

    def identify(self, context: Context) -> Token:
        if self._tokens is None:
            return _ANYONE
        header = dict(context.invocation_metadata() or ()).get("authorization", "")
        scheme, _, secret = str(header).partition(" ")
        if scheme.lower() != "bearer":
            raise UnauthenticatedError("this server needs a bearer token")
        # Tokens are found by a keyed hash, so the time of the search tells nothing about them.
        token = self._tokens.get(self._digest(secret))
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


def server_credentials(settings: Settings) -> grpc.ServerCredentials | None:
    cert, key, ca = settings.tls_cert, settings.tls_key, settings.tls_client_ca
    if cert is None or key is None:
        return None
    try:
        pair = key.read_bytes(), cert.read_bytes()
        roots = ca.read_bytes() if ca else None
        # gRPC would only say that it cannot bind.
        check = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        check.load_cert_chain(cert, key, password="")
        if ca:
            check.load_verify_locations(ca)
    except ssl.SSLError as error:
        raise SetupError(
            f"the TLS files must be PEM, and {key} the unencrypted key of {cert}: "
            f"{error.reason or 'not PEM'}"
        ) from None
    except OSError as error:
        raise SetupError(f"cannot read {error.filename}: {error.strerror}") from None
    return grpc.ssl_server_credentials([pair], roots, require_client_auth=roots is not None)
