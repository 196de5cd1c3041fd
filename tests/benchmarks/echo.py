"""The yardstick: a threaded grpcio server that answers every call with the bytes that it got."""

from concurrent.futures import ThreadPoolExecutor

import grpc

if __name__ == "__main__":
    server = grpc.server(ThreadPoolExecutor(256))
    handlers = {
        "Step": grpc.stream_stream_rpc_method_handler(lambda requests, context: requests),
        "Schedule": grpc.unary_unary_rpc_method_handler(lambda request, context: request),
        "ReportOutcome": grpc.unary_unary_rpc_method_handler(lambda request, context: request),
    }
    name = "aoisched.v1.SchedulerService"
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(name, handlers)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    server.wait_for_termination()
