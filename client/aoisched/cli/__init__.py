"""The `aoisched` command. SciPy is slow to load, so only the subcommands that need it do."""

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

    try:
        from aoisched.cli.commands import aoisched
    except KeyboardInterrupt:
        sys.exit("Aborted!")
    aoisched(prog_name="aoisched")
