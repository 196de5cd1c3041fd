"""The gRPC service, with its metrics and access control.

A request goes down through `dispatch`, `servicer` and `registry` to the core and the store.
`server` puts them together:

    async with serving(Settings(listen="127.0.0.1:0", store="memory")) as server:
        print(server.address)
"""
