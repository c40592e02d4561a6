"""Small files, read and written whole."""

import os
import secrets
from pathlib import Path

from offbeat_proto.errors import InputError, OffbeatError


def read(path: str | os.PathLike[str], failure: type[OffbeatError] = InputError) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise failure(f"cannot read {path}: {error.strerror}") from None


def write(path: Path, content: bytes) -> None:
    """A reader sees the old content or the new, never a part. It creates missing folders, and raises OSError.

    The draft is a hidden file, which a model folder ignores.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.parent / f".{secrets.token_hex(8)}.part"
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes, failure: type[OffbeatError]) -> None:
    """The same, with an error for users."""
    try:
        write(path, content)
    except OSError as error:
        raise failure(f"cannot write {path}: {error.strerror}") from None
