"""The gRPC service, with its metrics and access control.

with Server(Settings(listen="127.0.0.1:0", store="memory")) as server:
    print(server.address)
"""
