"""Users' text: decoded however their editor saved it, and written so that it stays text."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator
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
_CHUNK = 2**18
_LONGEST_LINE = 2**24


class NotTextError(InputError):
    """A file holds bytes that no text does."""


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """The text, with "\\n" line ends. A byte-order mark outranks `encoding`, which outranks a guess."""
    return "\n".join(read_lines(io.BytesIO(content), path, encoding))


def read_lines(file: io.BufferedIOBase, path: Path, encoding: str | None = None) -> Iterator[str]:
    """The lines of that text without their ends, in bounded memory. The last is empty if a line end closes the file."""
    chunk = file.read(_CHUNK)
    chosen = _from_first_bytes(chunk, path, encoding)
    decoder = codecs.getincrementaldecoder(chosen or "ascii")()
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    count, rest = 0, ""
    while chunk:
        following = file.read(_CHUNK)
        # ASCII fits every guess, so the guess waits for the first byte that tells.
        if chosen is None and not chunk.isascii():
            chosen = _guess(chunk + following, path, whole=len(following) < _CHUNK)
            decoder = codecs.getincrementaldecoder(chosen)()
        try:
            text = line_ends.decode(decoder.decode(chunk, not following), not following)
        except UnicodeError as error:
            before = error.object.count(b"\n", 0, error.start) if isinstance(error, UnicodeDecodeError) else 0
            cure = "save it as UTF-8, or for a data file name its code page with --encoding"
            raise InputError(f"{path}, line {count + before + 1}: this is not {chosen} text; {cure}") from None
        if "\0" in text or len(rest) > _LONGEST_LINE:
            raise NotTextError(f"{path} is not a text file")
        *lines, rest = (rest + text.replace("\ufeff", "")).split("\n")
        yield from lines
        count, chunk = count + len(lines), following
    # Ctrl-Z ends files from some old Windows programs.
    yield rest.rstrip("\x1a")


def _from_first_bytes(chunk: bytes, path: Path, given: str | None) -> str | None:
    if marked := next((name for mark, name in _MARKS if chunk.startswith(mark)), None):
        return marked
    try:
        "".encode(given or "ascii")
    except (LookupError, ValueError):
        raise InputError(f"there is no text encoding named {given!r}") from None
    if given and codecs.lookup(given).name != "utf-16":
        return given
    head = chunk[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if given or (max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50):
        return "utf-16-le" if odd >= even else "utf-16-be"
    if b"\0" in head:
        raise NotTextError(f"{path} is not a text file")
    return None


def _guess(content: bytes, path: Path, whole: bool) -> str:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content, whole)
    except UnicodeDecodeError:
        # Western text has its accents one or two at a time, and seldom in pairs that are valid UTF-8.
        if not re.search(rb"[\x80-\xff]{4}|[\xc2-\xd3][\x80-\xbf]|\xe2[\x80-\xbf]{2}", content):
            warnings.warn(f"{path}: it is not UTF-8, and was read as Windows-1252", OffbeatWarning, stacklevel=2)
            return "cp1252"
    return "utf-8"


def plain(text: str) -> str:
    """With control characters written out, so that they neither drive a terminal nor end a line."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def cell(text: str) -> str:
    """For CSV: with an apostrophe before what a spreadsheet would run as a formula."""
    text = plain(text)
    return f"'{text}" if re.match(r" *[=+@-]", text) and not re.fullmatch(r"[+-]?[0-9.]+", text) else text
