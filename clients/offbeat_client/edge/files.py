"""The small files that the agent reads and writes: profiles, secrets and certificates."""

import ssl
from pathlib import Path

from offbeat_proto.errors import InputError
from offbeat_proto.files import read, write
from offbeat_proto.text import decode

__all__ = ["read", "read_secret", "tls_context", "write"]


def read_secret(path: Path) -> str:
    secret = decode(read(path), path).strip()
    if not secret or not secret.isprintable():
        raise InputError(f"{path} must hold the secret alone, on one line")
    return secret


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
