"""A gRPC proxy before a real server. It notes each call, and can spoil the next ones."""

import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import grpc
from google.protobuf import any_pb2
from google.rpc import error_details_pb2, status_pb2

from aoisched.v1 import scheduler_pb2 as pb


class Refusal(NamedTuple):
    code: str
    reason: str = ""
    retry_after_ms: int = 0
    is_applied: bool = False

    def send(self, context):
        trailers, code = [], grpc.StatusCode[self.code]
        if self.reason:
            detail = any_pb2.Any()
            detail.Pack(error_details_pb2.ErrorInfo(domain="aoisched", reason=self.reason))
            status = status_pb2.Status(code=code.value[0], message=self.reason, details=[detail])
            trailers.append(("grpc-status-details-bin", status.SerializeToString()))
        if self.retry_after_ms:
            trailers.append(("aoisched-retry-after-ms", str(self.retry_after_ms)))
        context.set_trailing_metadata(trailers)
        context.abort(code, self.reason or "spoilt")


DOWN = Refusal("UNAVAILABLE")
ANSWER_LOST = Refusal("UNAVAILABLE", is_applied=True)
OVERLOADED = Refusal("UNAVAILABLE", "OVERLOADED", retry_after_ms=50)
SWAMPED = Refusal("CANCELLED")
DISK_FULL = Refusal("RESOURCE_EXHAUSTED", "STORE_FULL")
NO_MEMORY = Refusal("RESOURCE_EXHAUSTED", "CAPACITY_EXCEEDED")
NO_DATABASE = Refusal("UNAVAILABLE", "STORE_UNAVAILABLE")


class Seen(NamedTuple):
    method: str
    request: object
    peer: str
    time: float


class Proxy(grpc.GenericRpcHandler):
    def __init__(self, target):
        self.refusals = deque()
        """One for each of the next calls."""
        self.rule = lambda seen: None
        """The refusal, if any, for a call after those."""
        self.seen = []
        self._channel = grpc.insecure_channel(target, [("grpc.enable_http_proxy", 0)])
        self._server = grpc.server(ThreadPoolExecutor(2), [self])
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def plans(self):
        return [seen.request for seen in self.seen if seen.method == "Plan"]

    def service(self, details):
        method = details.method.rpartition("/")[2]

        def forward(request, context):
            parsed = getattr(pb, f"{method}Request").FromString(request)
            self.seen.append(seen := Seen(method, parsed, context.peer(), time.monotonic()))
            refusal = self.refusals.popleft() if self.refusals else self.rule(seen)
            try:
                if not refusal or refusal.is_applied:
                    reply = self._channel.unary_unary(details.method)(request, timeout=60)
            except grpc.RpcError as error:
                context.set_trailing_metadata(error.trailing_metadata())
                context.abort(error.code(), error.details())
            return refusal.send(context) if refusal else reply

        return grpc.unary_unary_rpc_method_handler(forward)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._server.stop(0).wait()
        self._channel.close()
