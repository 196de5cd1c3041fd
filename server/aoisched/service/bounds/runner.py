"""Starts the worker for one bound at a time."""

import io
import json
import os
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import numpy as np

from aoisched.core.arrays import Floats
from aoisched.core.network.config import Config
from aoisched.service.errors import BusyError, CapacityError
from aoisched.service.turns import Turn

_MOST_WAITING = 8
# For a process of low priority to start on a busy machine.
_GRACE_SECONDS = 20


class Bounds:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._under_way = 0
        self._running = Turn()
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        if self._under_way >= _MOST_WAITING:
            raise CapacityError(f"the limit of {_MOST_WAITING} lower bounds under way is reached")
        self._under_way += 1
        try:
            async with self._running:
                yield
        finally:
            self._under_way -= 1

    def compute(self, config: Config, rates: Floats) -> tuple[float, bool]:
        """The bound, and whether its search converged."""
        if self._closed:
            raise BusyError("the server is stopping")
        problem = io.BytesIO()
        costs, lengths = config.tables.costs, config.tables.lengths
        for array in (costs, lengths, rates, config.transmission_costs, config.max_grant_shares):
            np.save(problem, array)
        np.save(problem, config.block_starts)
        np.save(problem, config.block_indices)
        command = [sys.executable, "-P", "-m", "aoisched.service.bounds.worker"]
        command += [str(self._seconds), str(config.max_transmissions)]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        pipe = subprocess.PIPE
        # In a group of its own, or Ctrl-C on the server would reach it while it starts.
        with subprocess.Popen(
            command, stdin=pipe, stdout=pipe, env=environment, process_group=0
        ) as process:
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
