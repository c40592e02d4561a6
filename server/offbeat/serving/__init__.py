"""The gRPC server. Only `servicer` and `server` know of the transport."""
