"""Delimited text: finds the header and the rows among titles, comments and blank lines."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

import numpy as np

from offbeat_client.readers import cells, dialect
from offbeat_client.readers.options import ReadOptions
from offbeat_client.readers.table import Table
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError, OffbeatWarning
from offbeat_proto.text import decode

Row: TypeAlias = tuple[int, list[str]]

_HEAD_ROWS = 400
_BLOCK_ROWS = 8192
# Marks a header whose other names are numbers, such as frequencies.
_HEADING = re.compile(r"labels?|class|time|timestamp", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|-?|[munµμk]?[sVAgN]|Hz|%|°C?|deg(/s)?|rad(/s)?|m/s(\^?2|²)?|bar")


def read_delimited(path: Path, options: ReadOptions) -> Table:
    lines = decode(path.read_bytes(), path, options.encoding).split("\n")
    delimiter = dialect.find_delimiter(lines, options.delimiter)
    try:
        rows = (row for row in dialect.split(lines, delimiter) if any(row[1]))
        head = _head(rows)
        header, first, width = _layout(head, path)
        if header is None and first and options.delimiter is None:
            _rule_out_decimal_commas(head[first - 1 :], delimiter, path)
        grid, numbers = _grid(_body(chain(head[first:], rows), header, width, path), width)
    except csv.Error as error:
        raise InputError(f"{path} is not well-formed; is a quotation mark left open? ({error})") from None
    summary = 0
    while summary < len(grid) - 1 and _SUMMARY.fullmatch(grid[-1 - summary, 0]) and not _SUMMARY.fullmatch(grid[0, 0]):
        summary += 1
    # More than a few such rows are a class of that name.
    if 0 < summary <= 3:
        warnings.warn(f"{path}: a closing row such as {grid[-1, 0]!r} is no sample", OffbeatWarning, stacklevel=2)
        grid = grid[:-summary]
    names: list[str | None] = [None] * width if header is None else [*_names(header)]
    # A delimiter at either end of every line makes a column of nothing.
    real = [at for at in range(width) if names[at] or (grid[:, at] != "").any() or (0 < at < width - 1 and not header)]
    columns = [grid[:, at] for at in real]
    decimal = dialect.find_decimal(columns, delimiter, options.decimal, path, numbers)
    return Table(path, columns, [names[at] for at in real], numbers, decimal)


def _head(rows: Iterator[Row]) -> list[Row]:
    """Enough rows to judge the layout by, however many bad samples come first."""
    head, telling = [], 0
    for line, row in rows:
        head.append((line, row))
        telling += any(cells.is_number(cell) and not cells.is_missing(cell) for cell in row)
        if telling == _HEAD_ROWS:
            break
    return head


def _layout(head: list[Row], path: Path) -> tuple[list[str] | None, int, int]:
    """The header if there is one, the place of the first row of data, and the number of columns."""
    numeric = [row for _, row in head if not _is_comment(row) and any(map(cells.is_number, row))]
    if not numeric:
        raise InputError(f"{path} holds no samples" + (": no row has a number in it" if head else ": it is empty"))
    width = Counter(map(len, reversed(numeric))).most_common(1)[0][0]
    body = [row for row in numeric if len(row) == width]
    measured = [at for at in range(width) if _is_mostly_numbers([row[at] for row in body])]

    def is_readable(row: list[str]) -> bool:
        return _fits(row, width) and all(cells.is_number(row[at]) or cells.is_missing(row[at]) for at in measured)

    if not measured:
        raise InputError(f"{path} holds no samples: no column is mostly numbers")

    def has_measurement(row: list[str]) -> bool:
        return _fits(row, width) and not _is_comment(row) and any(cells.is_number(row[at]) for at in measured)

    first = next((at for at, (_, row) in enumerate(head) if is_readable(row) and has_measurement(row)), len(head))
    if first < len(head) - 1 and _is_numbering(head[first][1], head[first + 1][1]):
        return ([f"ch{int(cell) + 1}" if cell.isdecimal() else cell for cell in head[first][1]], first + 1, width)
    if first and width > 2 and len(head[first - 1][1]) == width - 1 and not _is_comment(head[first - 1][1]):
        # R writes no name for its column of row names, and some loggers end only the rows with a delimiter.
        line, short = head[first - 1]
        if not any(map(cells.is_number, short)):
            head[first - 1] = line, ["", *short] if any(row[-1] for row in body) else [*short, ""]
    if first < len(head) - 1 and any(_HEADING.fullmatch(cell) for cell in head[first][1]):
        return head[first][1][:width], first + 1, width
    headers = [at for at, (_, row) in enumerate(head[:first]) if _is_header(row, width) and not has_measurement(row)]
    if len(headers) > 1 and _is_units(head[headers[-1]][1]):
        headers.pop()
    # A first row that is damaged or has gaps is data all the same, and must not pass for a title.
    for _, row in reversed(head[headers[-1] + 1 if headers else 0 : first]):
        gappy = headers and is_readable(row) and not _is_units(row)
        if not (gappy or has_measurement(row) or (_is_mostly_numbers(row) and not _is_comment(row))):
            break
        first -= 1
    if not headers:
        return None, first, width
    header = head[headers[-1]][1]
    return header[:width], first, width


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(dialect.COMMENT_MARKS) and not cells.is_missing(row[0])


def _fits(row: list[str], width: int) -> bool:
    return len(row) >= width and not any(row[width:])


def _is_header(row: list[str], width: int) -> bool:
    """A name for each column, but perhaps for an index and a trailing delimiter's."""
    names = [cell for cell in row if not cells.is_missing(cell) and cell not in dialect.COMMENT_MARKS]
    return _fits(row, width) and len(names) >= max(min(2, width), width - 2) and not _is_mostly_numbers(names)


def _is_units(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row)


def _is_mostly_numbers(row: list[str]) -> bool:
    filled = [cell for cell in row if not cells.is_missing(cell)]
    return sum(map(cells.is_number, filled)) > len(filled) / 2


def _is_numbering(row: list[str], following: list[str]) -> bool:
    """Whether a row is the 0, 1, 2, ... that pandas writes for columns without names."""
    numbers = [cell for cell in row if cells.is_number(cell)]
    counting = len(numbers) > 1 and numbers == [str(number) for number in range(len(numbers))]
    fractions = any(cells.is_number(cell) and not cell.lstrip("-").isdecimal() for cell in following)
    return counting and (row[0] == "" or fractions)


def _names(header: list[str]) -> list[str]:
    first = header[0].lstrip("#%/ ") if _is_comment(header) else header[0]
    return [" ".join(name.split()) for name in (first, *header[1:])]


def _rule_out_decimal_commas(rows: list[Row], delimiter: str, path: Path) -> None:
    """One name above rows such as 12,5 is more likely one column than a title above two."""
    (line, title), data = rows[0], [row for _, row in rows[1:]]
    split_in_two = all(len(row) <= 2 and row[-1].lstrip("-").isdecimal() and "." not in row[0] for row in data)
    if delimiter == "," and len(title) == 1 and not _is_comment(title) and split_in_two:
        raise InputError(
            f"{path}, line {line}: one name stands above what may be two columns, or one with decimal commas; "
            "say which with --delimiter , or --delimiter ';'"
        )


def _body(rows: Iterator[Row], header: list[str] | None, width: int, path: Path) -> Iterator[Row]:
    for line, row in rows:
        fits = _fits(row, width)
        if _is_comment(row):
            # A label can begin with a comment mark too.
            if not (fits and width > 1 and sum(map(cells.is_number, row[1:])) >= (width - 1) / 2):
                continue
        elif not fits:
            raise InputError(
                f"{path}, line {line}: it has {len(row)} cell{'s' * (len(row) != 1)}, and the other rows have {width}; "
                "mend it, remove it, or begin it with # to make it a comment"
            )
        # Files that were joined end to end repeat their header.
        if row[:width] != header:
            yield line, row[:width]


def _grid(rows: Iterator[Row], width: int) -> tuple[Array, Array]:
    """Packs the cells block by block, as Python's strings take several times the memory."""
    blocks: list[Array] = [np.empty((0, width), cells.TEXT)]
    lines = [np.empty(0, int)]
    while block := list(islice(rows, _BLOCK_ROWS)):
        blocks.append(np.array([row for _, row in block], cells.TEXT))
        lines.append(np.array([line for line, _ in block]))
    return np.concatenate(blocks), np.concatenate(lines)
