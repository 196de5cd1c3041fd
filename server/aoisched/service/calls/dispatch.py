"""What every call goes through: identify, parse, authorize, queue, run, count, map errors."""

import asyncio
import time
from contextlib import suppress
from functools import partial
from typing import Any

import grpc

from aoisched.core.limits import MAX_ID_BYTES
from aoisched.service.calls import wire
from aoisched.service.calls.admission import Admission
from aoisched.service.calls.servicer import Servicer
from aoisched.service.errors import BusyError, Refusal, refusal_for
from aoisched.service.metrics.calls import CallMetrics
from aoisched.service.security.gate import Context, Gate, authorize
from aoisched.service.settings import Token
from aoisched.service.threads import Threads, answer_by
from aoisched.v1 import scheduler_pb2 as pb

SERVICE = pb.DESCRIPTOR.services_by_name["SchedulerService"]

# A large request takes several times its size while it is handled, so their total is bounded.
_MOST_LARGE_BYTES = 3 * wire.MAX_REQUEST_BYTES
_MOST_LARGE_REQUESTS = 16
_PARSING_SECONDS_PER_BYTE = 3e-8
_EPOCH_METHODS = frozenset(["Schedule", "ReportOutcome", "Step", "Plan"])
_NO_REQUEST = Refusal(grpc.StatusCode.INVALID_ARGUMENT, "the call carried no request", ())


class Dispatcher:
    def __init__(
        self,
        servicer: Servicer,
        gate: Gate,
        admission: Admission,
        metrics: CallMetrics,
        threads: Threads,
    ) -> None:
        self._rpcs = {method.name: getattr(servicer, method.name) for method in SERVICE.methods}
        self._gate = gate
        self._admission = admission
        self._metrics = metrics
        self._threads = threads
        self._request_types = {m.name: getattr(pb, m.input_type.name) for m in SERVICE.methods}
        self._large_requests = self._large_bytes = 0
        self._large_request_ended = asyncio.Event()

    def handlers(self) -> grpc.GenericRpcHandler:
        """They take and give bytes, so that gRPC parses nothing large on the event loop.

        A single request is read as a stream of one, so that its call can be refused unread.
        """
        table: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            method.name: grpc.stream_stream_rpc_method_handler(partial(self._stream, method.name))
            if method.client_streaming
            else grpc.stream_unary_rpc_method_handler(partial(self._unary, method.name))
            for method in SERVICE.methods
        }
        return grpc.method_handlers_generic_handler(SERVICE.full_name, table)

    async def _unary(self, method: str, requests: object, context: Context) -> bytes:
        try:
            deadline = self._admission.arrive(context.time_remaining())
            caller = self._gate.identify(context)
            if (data := await context.read()) is not grpc.aio.EOF:
                return await self._answer(method, data, caller, deadline)
            refusal = _NO_REQUEST
        except Exception as error:
            refusal = self._refusal(method, error)
        await _refuse(context, refusal)
        return b""

    async def _stream(self, method: str, requests: object, context: Context) -> None:
        try:
            deadline = self._admission.arrive(context.time_remaining())
            caller = self._gate.identify(context)
            with self._gate.admit_stream(caller):
                while (data := await context.read()) is not grpc.aio.EOF:
                    caller = self._gate.confirm(caller)
                    await context.write(await self._answer(method, data, caller, deadline))
            return
        except grpc.aio.BaseError:
            return  # The client has gone, or the server is stopping.
        except Exception as error:
            refusal = self._refusal(method, error)
        await _refuse(context, refusal)

    async def _answer(self, method: str, data: bytes, caller: Token, deadline: float) -> bytes:
        started = time.perf_counter()
        if len(data) > wire.LARGE_REQUEST_BYTES:
            response = await self._handle_large(method, data, caller, deadline)
        else:
            request = wire.parse(self._request_types[method], data)
            response = await self._handle(method, request, data, caller, deadline)
        self._metrics.count_success(method, time.perf_counter() - started)
        return response

    async def _handle_large(
        self, method: str, data: bytes, caller: Token, deadline: float
    ) -> bytes:
        if self._large_requests >= _MOST_LARGE_REQUESTS:
            self._admission.shed["queue"] += 1
            raise BusyError(f"the server has {_MOST_LARGE_REQUESTS} large requests waiting")
        self._large_requests, size = self._large_requests + 1, 0
        try:
            # A request may take no more than it leaves free, so a smaller one need not wait.
            while 2 * len(data) > _MOST_LARGE_BYTES - self._large_bytes:
                self._large_request_ended.clear()
                await self._large_request_ended.wait()
            self._large_bytes += (size := len(data))
            parse = partial(wire.parse, self._request_types[method], data)
            request = await self._threads.run_in_lane(parse, size * _PARSING_SECONDS_PER_BYTE)
            return await self._handle(method, request, data, caller, deadline)
        finally:
            self._large_requests -= 1
            self._large_bytes -= size
            self._large_request_ended.set()

    async def _handle(
        self, method: str, request: Any, data: bytes, caller: Token, deadline: float
    ) -> bytes:
        rpc = self._rpcs[method]
        if method == "ListAccessPoints":
            id, rpc = caller.name, partial(rpc, caller=caller)
        else:
            is_creation = method == "CreateAccessPoint"
            id = request.access_point.id if is_creation else request.access_point_id
            authorize(caller, id)
        if method == "GetLowerBound":  # It has a queue and a process of its own.
            response = await rpc(request)
        else:
            # A slow look at an access point must not hold up its epochs, so they queue apart.
            key = id[:MAX_ID_BYTES], method in _EPOCH_METHODS
            ticket = self._admission.enter(key, deadline, len(data))
            try:
                if ticket.turn:
                    await ticket.turn
                answer_by.set(deadline - ticket.margin)
                response = await rpc(request)
            finally:
                self._admission.leave(ticket)
        # A creation's response has the request's one field, which can run to megabytes.
        return data if response is None else response.SerializeToString()

    def _refusal(self, method: str, error: Exception) -> Refusal:
        refusal = refusal_for(method, error)
        self._metrics.count_failure(method, refusal.code, error)
        # Its frames hold the request, which would otherwise wait for the garbage collector.
        error.__traceback__ = error.__context__ = None
        return refusal


async def _refuse(context: Context, refusal: Refusal) -> None:
    with suppress(grpc.aio.InternalError):  # The caller has gone meanwhile.
        await context.abort(*refusal)
