"""What each process of `forks` finds loaded."""

import gc
import importlib
import os
import sys

# As `aoisched.cli.main` does, before gRPC and NumPy load.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.dont_write_bytecode = False

for name in ("cli.commands", "cli.serve", "service.server", "storage.postgres"):
    importlib.import_module(f"aoisched.{name}")
importlib.import_module("aoisched.jit").prepare()
gc.freeze()
