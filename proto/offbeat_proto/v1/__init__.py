"""Stubs generated from proto/offbeat/v1 by `make stubs`."""
