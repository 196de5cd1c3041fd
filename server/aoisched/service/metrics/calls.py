"""Counts and times the calls. All counting is on the event loop, so it needs no locks."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

import grpc
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from aoisched.service.calls.admission import Admission
from aoisched.service.threads import Threads
from aoisched.storage.base import StoreError

_BUCKETS = (5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
_BOUNDS = [*map(floatToGoString, _BUCKETS), "+Inf"]


class CallMetrics(Collector):
    """By method only: a refused call can name any access point, and would make a series each."""

    def __init__(self, methods: list[str], admission: Admission, threads: Threads) -> None:
        self._admission, self._threads = admission, threads
        self._buckets = {method: [0] * len(_BOUNDS) for method in methods}
        self._seconds = dict.fromkeys(methods, 0.0)
        # A counter that first appears at 1 shows no increase, so the likeliest begin at 0.
        likely = ("INVALID_ARGUMENT", "UNAVAILABLE")
        self._failures = Counter({(method, code): 0 for method in methods for code in likely})
        self._store_errors = 0

    def count_success(self, method: str, seconds: float) -> None:
        self._buckets[method][bisect_left(_BUCKETS, seconds)] += 1
        self._seconds[method] += seconds

    def count_failure(self, method: str, code: grpc.StatusCode, error: Exception) -> None:
        self._failures[method, code.name] += 1
        self._store_errors += isinstance(error, StoreError)

    def collect(self) -> Iterator[Metric]:
        calls = CounterMetricFamily(
            "aoisched_rpcs",
            "Calls, and messages on streams, by their status.",
            labels=["method", "code"],
        )
        durations = HistogramMetricFamily(
            "aoisched_rpc_duration_seconds",
            "The server's own time for a successful call or message, from bytes to bytes.",
            labels=["method"],
        )
        for method, buckets in self._buckets.items():
            totals = list(accumulate(buckets))
            calls.add_metric([method, "OK"], totals[-1])
            durations.add_metric(
                [method], [*zip(_BOUNDS, totals, strict=True)], self._seconds[method]
            )
        for labels, count in dict(self._failures).items():
            calls.add_metric(labels, count)
        yield calls
        yield durations
        yield CounterMetricFamily(
            "aoisched_store_errors", "Calls that the store failed.", self._store_errors
        )
        shed = CounterMetricFamily(
            "aoisched_shed_calls", "Calls given up unanswered, for want of time.", labels=["cause"]
        )
        shed.add_metric(
            ["deadline"], self._admission.shed["deadline"] + self._threads.dropped_count
        )
        shed.add_metric(["queue"], self._admission.shed["queue"])
        yield shed
        yield GaugeMetricFamily(
            "aoisched_waiting_calls", "Calls that wait for their turn.", self._admission.waiting
        )
