"""The TLS files of either end, checked at once: of a bad one gRPC only says "Socket closed"."""

import ssl
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Literal

File = str | PathLike[str]

# In DER, the names of rsaEncryption, P-256 and P-384. A key for RSA-PSS, or one whose curve is
# spelled out, loads as any other does, but its certificate has none of them.
_KEY_KINDS = [
    bytes.fromhex(name)
    for name in ("06092a864886f70d010101", "06082a8648ce3d030107", "06052b81040022")
]
_NEEDS = "gRPC needs RSA, P-256 or P-384"
_RSA_BITS = range(1_024, 16_385)
_MOST_EXPONENT_BITS = 33


class PemError(ValueError):
    """The message names the file that is at fault."""


def authorities(path: File) -> bytes:
    content = _read(path, "CERTIFICATE")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(
            cadata=content.decode("ascii", "ignore")
        )
    except ssl.SSLError:
        raise PemError(f"{path} holds a damaged certificate") from None
    return content


def identity(cert: File, key: File, role: Literal["server", "client"]) -> tuple[bytes, bytes]:
    """The key and the certificate chain, in that order."""
    # It is slow to load, and only TLS needs it.
    from cryptography import x509
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric import ec, rsa
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    chain, secret = _read(cert, "CERTIFICATE"), _read(key, "PRIVATE KEY")
    try:
        private = load_pem_private_key(secret, None)
    except TypeError:
        raise PemError(f"{key} is encrypted; `openssl pkey` writes it without a password") from None
    except (ValueError, UnsupportedAlgorithm):
        raise PemError(f"{key} holds a damaged key, or one of an unknown kind") from None
    curve = private.curve.name if isinstance(private, ec.EllipticCurvePrivateKey) else ""
    if not isinstance(private, rsa.RSAPrivateKey) and curve not in ("secp256r1", "secp384r1"):
        kind = curve or type(private).__name__.removesuffix("PrivateKey")
        raise PemError(f"{key} is a key of the kind {kind}; {_NEEDS}")
    if isinstance(private, rsa.RSAPrivateKey):
        if private.key_size not in _RSA_BITS:
            raise PemError(f"{key} has {private.key_size:,} bits; gRPC needs 1,024 to 16,384")
        if private.public_key().public_numbers().e.bit_length() > _MOST_EXPONENT_BITS:
            raise PemError(f"{key} has a public exponent too large for gRPC; use the usual 65537")
    try:
        own = x509.load_pem_x509_certificates(chain)[0]
        is_pair = own.public_key() == private.public_key()
        uses = [e.value for e in own.extensions if isinstance(e.value, x509.ExtendedKeyUsage)]
    except (ValueError, UnsupportedAlgorithm):
        raise PemError(f"{cert} holds a damaged certificate") from None
    if not is_pair:
        raise PemError(f"{key} is not the key of the first certificate in {cert}")
    if not any(name in own.tbs_certificate_bytes for name in _KEY_KINDS):
        kind = f"{curve} with explicit parameters" if curve else "RSA-PSS"
        raise PemError(f"{key} is a key of the kind {kind}; {_NEEDS}")
    start, end = own.not_valid_before_utc, own.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        raise PemError(f"{cert} is valid only from {start:%F %T} to {end:%F %T} UTC")
    purposes = x509.oid.ExtendedKeyUsageOID
    if uses and (purposes.SERVER_AUTH if role == "server" else purposes.CLIENT_AUTH) not in uses[0]:
        raise PemError(f"{cert} is not for a {role}: its extended key usage lacks {role}Auth")
    return secret, chain


def _read(path: File, label: str) -> bytes:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise PemError(f"cannot read {path}: {error.strerror}") from None
    if b"-----BEGIN " not in content:
        raise PemError(f"{path} is not a PEM file")
    if f"{label}-----".encode() not in content:
        raise PemError(f"{path} holds no {label.lower()}")
    return content
