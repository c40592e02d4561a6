"""The server. `service` is its core, and only `wire` knows of the transport."""
