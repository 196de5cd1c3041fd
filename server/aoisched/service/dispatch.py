"""What every call goes through: identify, parse, authorize, run, count, and map any error."""

import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import grpc

from aoisched.service import wire
from aoisched.service.access import Gate, authorize
from aoisched.service.errors import BusyError, status_for
from aoisched.service.metrics import CallMetrics
from aoisched.service.servicer import Servicer
from aoisched.service.settings import Token
from aoisched.v1 import scheduler_pb2 as pb

SERVICE = pb.DESCRIPTOR.services_by_name["SchedulerService"]

# A large request takes several times its size while it is handled, so only a few are at a time.
_LARGE_AT_ONCE = 2
_LARGE_WAIT_SECONDS = 5


def handlers(
    servicer: Servicer, gate: Gate, metrics: CallMetrics
) -> dict[str, "grpc.RpcMethodHandler[Any, Any]"]:
    """They take and give bytes: gRPC would parse on the one thread that serves all calls."""
    large = threading.BoundedSemaphore(_LARGE_AT_ONCE)
    table: dict[str, grpc.RpcMethodHandler[Any, Any]] = {}
    for method in SERVICE.methods:
        request_type = getattr(pb, method.input_type.name)
        rpc = _Rpc(method.name, request_type, getattr(servicer, method.name), gate, metrics, large)
        if method.client_streaming:
            table[method.name] = grpc.stream_stream_rpc_method_handler(rpc.stream)
        else:
            table[method.name] = grpc.unary_unary_rpc_method_handler(rpc.unary)
    return table


class _Rpc:
    def __init__(
        self,
        name: str,
        request_type: Any,
        run: Callable[..., Any],
        gate: Gate,
        metrics: CallMetrics,
        large: threading.BoundedSemaphore,
    ) -> None:
        self._name = name
        self._request_type = request_type
        self._run = run
        self._gate = gate
        self._metrics = metrics
        self._count_success = metrics.success_counter(name)
        self._large = large

    def unary(self, data: bytes, context: grpc.ServicerContext) -> bytes:
        try:
            return self._answer(data, self._gate.identify(context))
        except Exception as error:
            self._refuse(error, context)

    def stream(self, requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        try:
            caller = self._gate.identify(context)
            with self._gate.admit_stream(caller):
                for data in requests:
                    yield self._answer(data, caller)
        except grpc.RpcError:
            return  # The client has gone.
        except Exception as error:
            self._refuse(error, context)

    def _answer(self, data: bytes, caller: Token) -> bytes:
        started = time.perf_counter()
        if len(data) <= wire.LARGE_REQUEST_BYTES:
            response = self._handle(data, caller)
        elif self._large.acquire(timeout=_LARGE_WAIT_SECONDS):
            try:
                response = self._handle(data, caller)
            finally:
                self._large.release()
        else:
            raise BusyError("the server is busy with other large requests")
        self._count_success(time.perf_counter() - started)
        return response

    def _handle(self, data: bytes, caller: Token) -> bytes:
        request = wire.parse(self._request_type, data)
        if self._name == "ListAccessPoints":
            response = self._run(request, caller)
        else:
            creates = self._name == "CreateAccessPoint"
            authorize(caller, request.access_point.id if creates else request.access_point_id)
            response = self._run(request)
        encoded: bytes = response.SerializeToString()
        return encoded

    def _refuse(self, error: Exception, context: grpc.ServicerContext) -> NoReturn:
        status = status_for(self._name, error)
        self._metrics.count_failure(self._name, status.code, error)
        context.abort_with_status(status)
