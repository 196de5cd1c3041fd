"""The `aoisched` command. SciPy is slow to load, so only the subcommands that need it do."""

import os
import sys

from aoisched.cli import signals


def main() -> None:
    signals.take_over(sys.argv[1:])
    # Before gRPC and NumPy load: gRPC's C core repeats errors that are reported properly here,
    # and BLAS threads only add jitter to products as small as these.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")

    from aoisched.cli.commands import aoisched

    aoisched(prog_name="aoisched")
