"""gRPC: the native service and the Open Inference Protocol, over one `Service`."""

from offbeat.serving.wire.listener import Listener

__all__ = ["Listener"]
