"""Works out how a text file separates its cells, and which decimal mark it uses."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from offbeat_client.readers import cells
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError

SPACES = " "
COMMENT_MARKS = ("#", "%", "//")
_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES}


def split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it ends. A comment's quotes mean nothing."""
    lines = (line.replace('"', "") if line.lstrip().startswith(COMMENT_MARKS) else line for line in lines)
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in row]) for row in reader)


def find_delimiter(lines: list[str], given: str | None) -> str:
    """The one that cuts the most lines alike and leaves the most numbers whole."""
    if given is not None:
        if len(_NAMED.get(given, given)) != 1 or given in '"\r\n':
            raise InputError(f"--delimiter takes one character, tab or space, not {given!r}")
        return _NAMED.get(given, given)
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return stated[1]
    body = [line for line in lines if line.strip() and not line.lstrip().startswith(COMMENT_MARKS)]
    sample = [line[:10_000] for line in body[:: len(body) // 60 + 1]]

    def merit(delimiter: str) -> float:
        rows = [row for line in sample for _, row in split([line], delimiter)]
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        alike = [cell for row in rows if len(row) == width for cell in row]
        return sum(cell == "" or cells.is_number(cell) for cell in alike) / width if width > 1 else 0

    best = max(_DELIMITERS, key=merit)
    return best if merit(best) else ","


def find_decimal(columns: list[Array], delimiter: str, given: str | None, path: Path, lines: Array) -> str:
    """Goes by the cells that can be read in only one way. "1,234" alone could be either, and is refused."""
    if given is not None:
        if given not in (".", ","):
            raise InputError(f"--decimal takes . or , and not {given!r}")
        return given
    votes: Counter[str] = Counter()
    unclear = None
    for column in columns:
        commas = np.flatnonzero(np.strings.find(column, ",") >= 0)[:200]
        points = np.flatnonzero(np.strings.find(column, ".") >= 0)[:200]
        for row in (*commas, *points):
            readings = [mark for mark in ".," if cells.parse(column[row], mark) is not None]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings and "," in column[row]:
                unclear = unclear or (row, column[row])
    if not votes and unclear and delimiter != ";":
        raise InputError(
            f"{path}, line {lines[unclear[0]]}: the comma in {unclear[1]!r} may mark decimals or thousands; "
            "say which is the decimal mark with --decimal , or --decimal ."
        )
    return "," if votes[","] > votes["."] or (unclear and not votes) else "."
