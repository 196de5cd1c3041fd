"""The `aoisched` command. Each subcommand imports what it needs when it runs, to start quickly."""

import os
import sys


def main() -> None:
    # Before gRPC and NumPy load: gRPC's C core repeats errors that are reported properly here,
    # and BLAS threads only add jitter to products as small as these.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")

    from aoisched.cli.commands import aoisched

    aoisched(prog_name="aoisched")
