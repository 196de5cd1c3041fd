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
        self._is_mutual = client_ca is not None

    def credentials(self) -> grpc.ServerCredentials:
        """For one gRPC server. A second would be told of no change, and so have no certificate."""
        in_use = self.value

        def if_new() -> grpc.ServerCertificateConfiguration | None:
            nonlocal in_use
            old, in_use = in_use, self.value
            return None if in_use is old else in_use

        return grpc.dynamic_ssl_server_credentials(
            in_use,
            if_new,  # type: ignore[arg-type]  # gRPC documents None as "no change".
            require_client_authentication=self._is_mutual,
        )
