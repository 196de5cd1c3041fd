"""The server's side of TLS."""

from pathlib import Path

import grpc

from aoisched import pem
from aoisched.service.security.files import Followed
from aoisched.service.settings import SetupError


class Certificates(Followed[grpc.ServerCertificateConfiguration]):
    """New connections get the latest. Those that are open stay open."""

    def __init__(self, cert: Path, key: Path, client_ca: Path | None) -> None:
        def read() -> grpc.ServerCertificateConfiguration:
            roots = pem.authorities(client_ca) if client_ca else None
            return grpc.ssl_server_certificate_configuration(
                [pem.identity(cert, key, "server")], roots
            )

        try:
            super().__init__("certificates", [cert, key, *filter(None, [client_ca])], read)
        except pem.PemError as error:
            raise SetupError(str(error)) from None
        self._in_use = self.value
        self.credentials = grpc.dynamic_ssl_server_credentials(
            self.value,
            self._if_new,  # type: ignore[arg-type]  # gRPC documents None as "no change".
            require_client_authentication=client_ca is not None,
        )

    def _if_new(self) -> grpc.ServerCertificateConfiguration | None:
        old, self._in_use = self._in_use, self.value
        return None if self._in_use is old else self._in_use
