"""The gRPC service, with its metrics and access control.

A request goes down through `calls` and `fleet` to the core and the store. `turns` has the one rule
for who may touch what, `threads` runs slow work, and `server` puts the parts together:

    async with serving(Settings(listen="127.0.0.1:0", store="memory")) as server:
        print(server.address)
"""
