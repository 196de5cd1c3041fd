"""How a server is set up."""

import ipaddress
import socket
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from aoisched.service.security.files import Followed


class SetupError(Exception):
    """The server cannot start as it was told to."""


@dataclass(frozen=True)
class Token:
    name: str
    secret: str = field(repr=False)
    access_points: frozenset[str] | None = None
    """None for an administrator, who may use all."""


@dataclass(frozen=True)
class Settings:
    """Each is an option of `aoisched serve`, whose help explains it."""

    listen: str = "127.0.0.1:50051"
    metrics_listen: str = "127.0.0.1:9464"
    health_listen: str | None = None
    store: str = field(default="aoisched.db", repr=False)
    sync: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    tokens: Followed[list[Token]] | None = None
    allow_insecure: bool = False
    allow_public_metrics: bool = False
    max_access_points: int = 10_000
    max_memory_mib: int = 1_024
    max_streams: int = 20_000
    max_pending_calls: int = 50_000
    max_user_series: int = 1_000
    idle_seconds: float = 300.0
    bound_seconds: float = 5.0

    def check_ports(self) -> None:
        """Names both options that share a port, which would otherwise just seem to be busy."""
        takers: dict[Address, str] = {}
        for name in ("listen", "metrics_listen", "health_listen"):
            if text := getattr(self, name):
                option = f"--{name.replace('_', '-')}"
                address = Address.parse(option, text)
                if address.port and (first := takers.setdefault(address, option)) != option:
                    raise SetupError(f"{first} and {option} are both {address}; each needs a port")

    def check_exposure(self) -> None:
        """Refuses to open a port to the network without credentials, unless told to."""
        if (self.tls_cert is None) != (self.tls_key is None):
            raise SetupError("--tls-cert and --tls-key must be given together")
        if self.tls_client_ca and not self.tls_cert:
            raise SetupError("--tls-client-ca needs --tls-cert and --tls-key")
        service = Address.parse("--listen", self.listen)
        metrics = Address.parse("--metrics-listen", self.metrics_listen)
        if self.allow_insecure:
            return
        protected = self.tls_client_ca or (self.tls_cert and self.tokens)
        if not protected and not service.is_loopback():
            raise SetupError(
                f"--listen {service} is beyond loopback, which needs TLS together with --tokens "
                "or --tls-client-ca; or pass --allow-insecure"
            )
        if not self.allow_public_metrics and not metrics.is_loopback():
            raise SetupError(
                f"--metrics-listen {metrics} is beyond loopback, and metrics have no credentials; "
                "pass --allow-public-metrics"
            )


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, option: str, text: str) -> "Address":
        host, _, port = text.rpartition(":")
        if not (host and port.isascii() and port.isdigit() and int(port[:6]) < 65_536):
            raise SetupError(f"{option} is {text!r}; write HOST:PORT, as in 127.0.0.1:50051")
        return cls(host.removeprefix("[").removesuffix("]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    def refusal(self, option: str, cause: str | None) -> SetupError:
        return SetupError(f"cannot listen on {self} ({option}): {cause}")

    def is_loopback(self) -> bool:
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise SetupError(f"cannot listen on {self}: {error}") from None
        return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)
