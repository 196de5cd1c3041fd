"""The gRPC API: `scheduler.proto` and its generated stubs."""
