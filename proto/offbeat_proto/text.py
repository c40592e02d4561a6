"""Decodes text files however their editor saved them."""

import codecs
import re
import warnings
from pathlib import Path

from offbeat_proto.errors import InputError, OffbeatWarning

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """The text, with "\\n" line ends. A byte-order mark outranks `encoding`, which outranks a guess."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    chosen = marked or encoding or _guess(content, path)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"there is no text encoding named {chosen!r}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        cure = "save it as UTF-8, or for a data file name its code page with --encoding"
        raise InputError(f"{path}, line {line}: this is not {chosen} text; {cure}") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    # Ctrl-Z ends files from some old Windows programs.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _guess(content: bytes, path: Path) -> str:
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in head:
        raise InputError(f"{path} is not a text file")
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # Western text has its accents one or two at a time, and seldom in pairs that are valid UTF-8.
        if not re.search(rb"[\x80-\xff]{4}|[\xc2-\xd3][\x80-\xbf]|\xe2[\x80-\xbf]{2}", content):
            warnings.warn(f"{path}: it is not UTF-8, and was read as Windows-1252", OffbeatWarning, stacklevel=2)
            return "cp1252"
    return "utf-8"
