"""Lower bounds, each computed in a process of its own so that no decision waits for one."""

import io
import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.core.network.config import Config
from aoisched.service.errors import BusyError, CapacityError

_MOST_WAITING = 8
# For a process of low priority to start on a busy machine.
_GRACE_SECONDS = 20


class Bounds:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._queue = threading.BoundedSemaphore(_MOST_WAITING)
        self._running = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False

    @contextmanager
    def turn(self) -> Iterator[None]:
        """One bound is computed at a time."""
        if not self._queue.acquire(blocking=False):
            raise CapacityError(f"the limit of {_MOST_WAITING} lower bounds under way is reached")
        try:
            with self._running:
                yield
        finally:
            self._queue.release()

    def compute(self, config: Config, rates: Floats) -> tuple[float, bool]:
        """The bound, and whether its search converged."""
        if self._closed:
            raise BusyError("the server is stopping")
        problem = io.BytesIO()
        for array in (config.tables.costs, config.tables.lengths, rates, config.transmission_costs):
            np.save(problem, array)
        command = [sys.executable, "-P", "-m", "aoisched.service.bound_worker"]
        command += [str(self._seconds), str(config.max_transmissions)]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment) as process:
            self._process = process
            try:
                answer = process.communicate(problem.getvalue(), self._seconds + _GRACE_SECONDS)[0]
            except subprocess.TimeoutExpired:
                process.kill()
                raise CapacityError("the machine is too busy to compute a lower bound") from None
        if self._closed:
            raise BusyError("the server is stopping")
        if process.returncode:
            raise RuntimeError(f"the lower bound's process ended with {process.returncode}")
        cost, converged = json.loads(answer)
        return cost, converged

    def close(self) -> None:
        self._closed = True
        if self._process:
            self._process.kill()
