"""Calls an Offbeat server. `offbeat_client.aio` has the same interface for asyncio."""

from offbeat_client import aio, errors
from offbeat_client.sync import Client, Stream, connect
from offbeat_proto import ModelInfo, Recording, Status, Verdicts
from offbeat_proto.errors import OffbeatError

__all__ = [
    "Client",
    "ModelInfo",
    "OffbeatError",
    "Recording",
    "Status",
    "Stream",
    "Verdicts",
    "aio",
    "connect",
    "errors",
]
