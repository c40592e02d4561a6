"""Writing a file so that a reader sees the old content or the new, and never a part."""

import os
import secrets
from pathlib import Path

from offbeat_proto.errors import OffbeatError


def write_atomically(path: Path, content: bytes, failure: type[OffbeatError]) -> None:
    """Creates missing folders. The draft is a hidden file, which a model folder ignores."""
    draft = path.parent / f".{secrets.token_hex(8)}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise failure(f"cannot write {path}: {error.strerror}") from None
