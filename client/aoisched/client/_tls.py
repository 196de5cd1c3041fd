"""The client's side of TLS, and what gRPC's words for a failed handshake mean."""

from dataclasses import dataclass
from os import PathLike

import grpc

from aoisched import pem
from aoisched.client._errors import InvalidArgumentError, wrong


@dataclass(frozen=True)
class Tls:
    """PEM files. Without `ca` the system's roots are trusted. Mutual TLS takes the other two."""

    ca: str | PathLike[str] | None = None
    cert: str | PathLike[str] | None = None
    key: str | PathLike[str] | None = None


def credentials(tls: Tls) -> grpc.ChannelCredentials:
    if (tls.cert is None) != (tls.key is None):
        raise InvalidArgumentError("a client certificate and its key must be given together")
    for path in (tls.ca, tls.cert, tls.key):
        if not isinstance(path, str | PathLike | None):
            raise wrong("a file of Tls", type(path), "a path")
    try:
        roots = None if tls.ca is None else pem.authorities(tls.ca)
        own = pem.identity(tls.cert, tls.key, "client") if tls.cert and tls.key else (None, None)
    except pem.PemError as error:
        raise InvalidArgumentError(str(error)) from None
    return grpc.ssl_channel_credentials(roots, *own)


def explained(cause: str, tls: Tls | None) -> str:
    """gRPC's cause for a call that got no answer, led by what is likely behind it."""
    hung_up = "failed to connect" in cause and any(
        words in cause for words in ("Socket closed", "reset by peer", "Broken pipe", "_ALERT_")
    )
    if "WRONG_VERSION_NUMBER" in cause:
        meaning = "the server does not use TLS"
    elif "has expired" in cause:
        meaning = "the server's certificate has expired"
    elif tls and "CERTIFICATE_VERIFY_FAILED" in cause:
        meaning = f"the server's certificate is not vouched for by {tls.ca or 'the system roots'}"
    elif "Hostname Verification" in cause or "not in peer certificate" in cause:
        meaning = "the server's certificate does not list this address among its names"
    elif not hung_up:
        return cause
    elif tls is None:
        meaning = "the server hung up; if it uses TLS, this client must too (--tls-ca, or tls=)"
    elif tls.cert is None:
        meaning = "the server hung up; it may demand a client certificate (--client-cert)"
    else:
        meaning = f"the server hung up; its --tls-client-ca may not vouch for {tls.cert}"
    return f"{meaning} [{cause}]"
