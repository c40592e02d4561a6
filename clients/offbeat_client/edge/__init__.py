"""The edge agent: sensors in, verdicts out. These names are all that a new source or sink needs."""

from offbeat_client.edge.report import Report
from offbeat_client.edge.sink import DeliveryError, RefusedError, Sink
from offbeat_client.edge.source import Block, Layout, Need, Source, SourceError

__all__ = ["Block", "DeliveryError", "Layout", "Need", "RefusedError", "Report", "Sink", "Source", "SourceError"]
