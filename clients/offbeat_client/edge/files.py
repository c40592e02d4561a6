"""Small files, read and written whole."""

import os
import secrets
import ssl
from pathlib import Path

from offbeat_proto.errors import InputError
from offbeat_proto.text import decode


def read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_secret(path: Path) -> str:
    secret = decode(read(path), path).strip()
    if not secret or not secret.isprintable():
        raise InputError(f"{path} must hold the secret alone, on one line")
    return secret


def write(path: Path, content: bytes) -> None:
    """A reader sees all of the content or none. Raises OSError."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def tls_context(ca: Path | None, certificate: Path | None = None, key: Path | None = None) -> ssl.SSLContext:
    """Trusts `ca`, or else the system's authorities."""
    try:
        context = ssl.create_default_context(cafile=ca)
        if certificate:
            context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        paths = ", ".join(str(path) for path in (ca, certificate, key) if path)
        raise InputError(f"cannot use {paths} for TLS: {error.strerror}") from None
    return context
