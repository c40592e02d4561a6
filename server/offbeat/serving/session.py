"""A served stream: the order of its chunks, and when it is due a checkpoint."""

from offbeat.pipeline.stream import Stream
from offbeat.serving.metrics import Meter
from offbeat_proto.errors import OffsetError

_CHECKPOINT_SECONDS = 10


class Session:
    """Belongs to the event loop, which may lend `stream` to a thread for one push at a time."""

    __slots__ = ("_chunks", "_interval", "_width", "checkpoint_due", "meter", "stream")

    def __init__(self, stream: Stream, meter: Meter, checkpoint_interval: int) -> None:
        self.stream, self.meter = stream, meter
        usual = min(max(round(_CHECKPOINT_SECONDS * stream.model.rate), 100), 100_000)
        self._interval = checkpoint_interval or usual
        self.checkpoint_due = stream.offset
        """The offset from which the next answer carries a checkpoint."""
        self._chunks, self._width = 0, len(stream.model.channels)
        meter.open_streams += 1

    def admit(self, offset: int, channels: int | None) -> None:
        """Checks the next chunk, or the next gap, which has no channels."""
        self._chunks += 1
        if channels != self._width and channels is not None:
            raise self.stream.model.mismatch(f"chunk {self._chunks} has {channels}")
        if offset != (expected := self.stream.offset):
            fault = (
                f"{offset - expected} samples were skipped; send them, or declare them as a gap"
                if offset > expected
                else f"{expected - offset} samples would be repeated"
            )
            raise OffsetError(f"chunk {self._chunks} has offset {offset}, and the stream is at {expected}: {fault}")

    def checkpoint(self) -> bytes:
        self.checkpoint_due = self.stream.offset + self._interval
        return self.stream.checkpoint()

    def close(self) -> None:
        self.meter.open_streams -= 1
