"""A stream's state as bytes. What comes back is untrusted: every field is checked before it is used.

Format 1, little-endian: "OBCP", the format (uint16), the model's digest (32 bytes), the false-alarm rate
asked for (float64, 0 for none), the offset and the length of the current bad run (uint64 each); then for
each step its count (uint64) and its arrays in order of name; then a CRC-32 of all that.
Shapes are not stored: they follow from the model.

A profile has the same layout after "OBPF", and holds only what calibrating a stream has changed.
"""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offbeat.plugin import State
from offbeat_proto import ModelInfo
from offbeat_proto.errors import CheckpointError, ForeignCheckpointError

FORMAT = 1
_MAGIC = {"checkpoint": b"OBCP", "profile": b"OBPF"}
_HEADER = struct.Struct("<4sH32sdQQ")
_MAX_COUNT = 2**52
_MAX_VALUE = 1e100


class Position(NamedTuple):
    """The part of a stream's state that belongs to no step."""

    false_alarm_rate: float | None
    offset: int
    bad_run: int


def write(digest: str, position: Position, states: Sequence[State], kind: str = "checkpoint") -> bytes:
    rate, offset, bad_run = position
    parts = [_HEADER.pack(_MAGIC[kind], FORMAT, bytes.fromhex(digest), rate or 0.0, offset, bad_run)]
    for state in states:
        parts.append(state.seen.to_bytes(8, "little"))
        parts += [state[name].astype(state[name].dtype.newbyteorder("<")).tobytes() for name in sorted(state)]
    body = b"".join(parts)
    return body + zlib.crc32(body).to_bytes(4, "little")


def header(content: bytes, kind: str = "checkpoint") -> tuple[str, Position]:
    """The digest of the model that wrote it, and where its stream stood."""
    if not isinstance(content, bytes | bytearray | memoryview) or content[:4] != _MAGIC[kind]:
        raise CheckpointError(f"the {kind} is corrupt, or is no Offbeat {kind}")
    if len(content) < _HEADER.size + 4 or zlib.crc32(content[:-4]).to_bytes(4, "little") != content[-4:]:
        raise CheckpointError(f"the {kind} is corrupt or cut short: its checksum does not match")
    _, version, digest, rate, offset, bad_run = _HEADER.unpack_from(content)
    if version != FORMAT:
        raise ForeignCheckpointError(f"the {kind} has format {version}; upgrade Offbeat to read it")
    if not (0 <= rate < 1 and bad_run <= offset < _MAX_COUNT):
        raise unreachable(kind)
    return digest.hex(), Position(rate or None, offset, bad_run)


def unreachable(kind: str) -> CheckpointError:
    return CheckpointError(f"the {kind} is corrupt: it holds values that no stream can reach")


def read(content: bytes, digest: str, model: ModelInfo, states: Sequence[State], kind: str = "checkpoint") -> None:
    """Fills the fresh `states`, which are of no further use if this fails. `digest` is from its `header`."""
    if digest != model.digest:
        raise ForeignCheckpointError(
            f"the {kind} is from another model (digest {digest[:12]}), not from {model.name} "
            f"({model.digest[:12]}); open the stream without it"
        )
    size = _HEADER.size + sum(8 + sum(array.nbytes for array in state.values()) for state in states) + 4
    if len(content) != size:
        raise CheckpointError(f"the {kind} is corrupt: it has {len(content)} bytes, not {size}")
    sound = True
    at = _HEADER.size
    for state in states:
        state.seen = int.from_bytes(content[at : at + 8], "little")
        sound &= state.seen < _MAX_COUNT
        at += 8
        for _, array in sorted(state.items()):
            array.flat[:] = np.frombuffer(content, array.dtype.newbyteorder("<"), array.size, at)
            sound &= bool(np.isfinite(array).all() and (np.abs(array.astype(np.float64)) <= _MAX_VALUE).all())
            at += array.nbytes
    if not sound:
        raise unreachable(kind)
