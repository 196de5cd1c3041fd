"""What every call goes through: identify, parse, authorize, run, count, and map any error."""

import asyncio
import time
from functools import partial
from typing import Any

import grpc

from aoisched.service.calls import wire
from aoisched.service.calls.servicer import Servicer
from aoisched.service.errors import BusyError, status_for
from aoisched.service.metrics.calls import CallMetrics
from aoisched.service.security.gate import Context, Gate, authorize
from aoisched.service.settings import Token
from aoisched.service.turns import Threads
from aoisched.v1 import scheduler_pb2 as pb

SERVICE = pb.DESCRIPTOR.services_by_name["SchedulerService"]

# A large request takes several times its size while it is handled, so only a few are at a time.
_LARGE_AT_ONCE = 2
_LARGE_WAITING = 16


class Dispatcher:
    def __init__(
        self,
        servicer: Servicer,
        gate: Gate,
        metrics: CallMetrics,
        threads: Threads,
    ) -> None:
        self._servicer = servicer
        self._gate = gate
        self._metrics = metrics
        self._threads = threads
        self._request_types = {m.name: getattr(pb, m.input_type.name) for m in SERVICE.methods}
        self._large_turns = asyncio.Semaphore(_LARGE_AT_ONCE)
        self._large_requests = 0

    def handlers(self) -> grpc.GenericRpcHandler:
        """They take and give bytes, so that gRPC parses nothing large on the event loop."""
        table: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            method.name: grpc.stream_stream_rpc_method_handler(partial(self._stream, method.name))
            if method.client_streaming
            else grpc.unary_unary_rpc_method_handler(partial(self._unary, method.name))
            for method in SERVICE.methods
        }
        return grpc.method_handlers_generic_handler(SERVICE.full_name, table)

    async def _unary(self, method: str, data: bytes, context: Context) -> bytes:
        try:
            return await self._answer(method, data, self._gate.identify(context))
        except Exception as error:
            refusal = self._refusal(method, error)
        return await context.abort(*refusal)

    async def _stream(self, method: str, requests: object, context: Context) -> None:
        try:
            caller = self._gate.identify(context)
            with self._gate.admit_stream(caller):
                while (data := await context.read()) is not grpc.aio.EOF:
                    caller = self._gate.confirm(caller)
                    await context.write(await self._answer(method, data, caller))
            return
        except grpc.aio.BaseError:
            return  # The client has gone, or the server is stopping.
        except Exception as error:
            refusal = self._refusal(method, error)
        await context.abort(*refusal)

    async def _answer(self, method: str, data: bytes, caller: Token) -> bytes:
        started = time.perf_counter()
        if len(data) > wire.LARGE_REQUEST_BYTES:
            response = await self._handle_large(method, data, caller)
        else:
            request = wire.parse(self._request_types[method], data)
            response = await self._handle(method, request, data, caller)
        self._metrics.count_success(method, time.perf_counter() - started)
        return response

    async def _handle_large(self, method: str, data: bytes, caller: Token) -> bytes:
        if self._large_requests >= _LARGE_WAITING:
            raise BusyError(f"the server has {_LARGE_WAITING} large requests waiting")
        self._large_requests += 1
        try:
            async with self._large_turns:
                parse = partial(wire.parse, self._request_types[method], data)
                return await self._handle(method, await self._threads.run(parse), data, caller)
        finally:
            self._large_requests -= 1

    async def _handle(self, method: str, request: Any, data: bytes, caller: Token) -> bytes:
        rpc = getattr(self._servicer, method)
        if method == "CreateAccessPoint":
            authorize(caller, request.access_point.id)
            await rpc(request)
            return data  # The response has the request's one field, which can run to megabytes.
        if method == "ListAccessPoints":
            response = await rpc(request, caller)
        else:
            authorize(caller, request.access_point_id)
            response = await rpc(request)
        encoded: bytes = response.SerializeToString()
        return encoded

    def _refusal(self, method: str, error: Exception) -> tuple[grpc.StatusCode, str, Any]:
        status = status_for(method, error)
        self._metrics.count_failure(method, status.code, error)
        # Its frames hold the request, which would otherwise wait for the garbage collector.
        error.__traceback__ = error.__context__ = None
        return status.code, status.details, status.trailing_metadata
