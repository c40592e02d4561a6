"""What the server and its clients share: value types, errors, and the wire format."""

from offbeat_proto.info import ModelInfo
from offbeat_proto.recording import Recording
from offbeat_proto.verdicts import Status, Verdicts

__all__ = ["ModelInfo", "Recording", "Status", "Verdicts"]
