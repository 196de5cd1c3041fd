"""Runs independent jobs across cores. The results do not depend on how many there are."""

import multiprocessing
import operator
import os
import signal
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

from aoisched.jit import prepare
from aoisched.sim.files import Progress

T = TypeVar("T")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(jobs: Sequence[Callable[[], T]], processes: int, progress: Progress | None) -> list[T]:
    def collected(results: Iterable[T]) -> list[T]:
        done: list[T] = []
        for result in results:
            done.append(result)
            if progress:
                progress(len(done), len(jobs))
        return done

    prepare()  # Here, so that the workers only have to load the kernels.
    if progress:
        progress(0, len(jobs))
    if min(processes, len(jobs)) <= 1:
        with threadpool_limits(1):
            return collected(job() for job in jobs)
    # Spawned, because a process that has used gRPC hangs after a fork.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(processes, len(jobs)), context, _start_worker) as pool:
        # Workers start with Ctrl-C blocked, so that it cannot interrupt their imports.
        _allow_interrupts(False)
        try:
            results = pool.map(operator.call, jobs)
        finally:
            _allow_interrupts(True)
        return collected(results)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # This ends it without a traceback.
    _allow_interrupts(True)
    prepare()
    threadpool_limits(1)


def _allow_interrupts(allow: bool) -> None:
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK if allow else signal.SIG_BLOCK, [signal.SIGINT])
