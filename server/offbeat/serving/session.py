"""A served stream: the order of its chunks, and when it is due a checkpoint."""

from offbeat.model import Model
from offbeat.pipeline.stream import Stream
from offbeat.serving.access import Caller
from offbeat.serving.meter import Meter
from offbeat_proto.errors import LimitError, OffsetError

_CHECKPOINT_SECONDS = 10
_MOST_ANSWER_BYTES = 256 * 2**20


class Session:
    """Belongs to the event loop, which may lend it to a thread for one request at a time."""

    __slots__ = (
        "_chunks",
        "_interval",
        "_width",
        "caller",
        "checkpoint_due",
        "first_offset",
        "meter",
        "model",
        "pinned",
        "resumable",
        "stream",
    )

    def __init__(self, model: Model, stream: Stream, meter: Meter, caller: Caller, pinned: bool) -> None:
        self.model, self.stream, self.meter, self.caller, self.pinned = model, stream, meter, caller, pinned
        self.resumable = False
        """Whether its client goes on after a farewell."""
        self.first_offset = self.checkpoint_due = stream.offset
        """The offset from which the next answer carries a checkpoint."""
        self._interval = min(max(round(_CHECKPOINT_SECONDS * model.rate), 100), 100_000)
        self._chunks, self._width = 0, len(model.channels)
        stream.tally = meter.tally

    def checkpoint_every(self, samples: int) -> None:
        self._interval = samples or self._interval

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

    def check_answer(self, samples: int) -> None:
        """With many classes, a long chunk's posteriors would dwarf the chunk."""
        stream = self.stream
        wanted = stream.with_posteriors or stream.with_details
        most = _MOST_ANSWER_BYTES // (13 + 4 * wanted * (len(stream.model.classes) + len(stream.model.details)))
        if samples > most:
            raise LimitError(f"the verdicts of {samples} samples are too large an answer; send at most {most} at once")

    def checkpoint(self) -> bytes:
        self.checkpoint_due = self.stream.offset + self._interval
        return self.stream.checkpoint()
