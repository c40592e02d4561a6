"""Delimited text, plain or gzipped."""

import gzip
import zlib
from collections.abc import Iterator
from itertools import chain, islice, repeat
from pathlib import Path

import numpy as np

from offbeat_client.readers import cells
from offbeat_client.readers.formats import dialect
from offbeat_client.readers.formats.dialect import Row
from offbeat_client.readers.formats.grids import Grid, pack, to_tables
from offbeat_client.readers.formats.layout import Layout, find_layout, is_comment, take_head
from offbeat_client.readers.options import ReadOptions
from offbeat_client.readers.table import Table, block_rows
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError
from offbeat_proto.text import NotTextError, read_lines

_TOP_LINES = 2000


def text_lines(path: Path, encoding: str | None) -> Iterator[str]:
    try:
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            yield from read_lines(gzip.GzipFile(fileobj=file) if zipped else file, path, encoding)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is truncated or corrupt: its gzip stream breaks off") from None
    except NotTextError as error:
        raise InputError(f"{error}; if it holds bare numbers, add --raw-type and --raw-channels") from None


def read_delimited(path: Path, options: ReadOptions) -> Iterator[Table]:
    lines = text_lines(path, options.encoding)
    top = list(islice(lines, _TOP_LINES))
    lines = chain(top, lines)
    delimiter = dialect.find_delimiter(top, options.delimiter)
    head = take_head(row for row in dialect.split(lines, delimiter, path) if any(row[1]))
    layout = find_layout(head, path)
    if layout.names is None and layout.first and options.delimiter is None:
        _rule_out_decimal_commas(head[layout.first - 1 :], delimiter, path)
    first = pack(layout.body(head[layout.first :], path), layout.width)
    grids = chain([first], _grids(lines, head[-1][0], layout, delimiter, path))
    yield from to_tables(grids, layout, path, delimiter, options.decimal)


def _grids(lines: Iterator[str], done: int, layout: Layout, delimiter: str, path: Path) -> Iterator[Grid]:
    while block := list(islice(lines, block_rows(layout.width))):
        plain = _plain_cells(block if block[-1] else block[:-1], layout, delimiter)
        if plain is not None:
            yield plain, done + 1 + np.arange(len(plain))
            done += len(block)
            continue
        rows = []
        # A quoted cell may run on beyond the block.
        for line, row in dialect.split(chain(block, lines), delimiter, path, done):
            rows.append((line, row))
            if line >= done + len(block):
                break
        done = rows[-1][0]
        yield pack(layout.body((row for row in rows if any(row[1])), path), layout.width)


def _plain_cells(lines: list[str], layout: Layout, delimiter: str) -> Array | None:
    """Cuts lines in bulk, unless a quote, comment, header, blank or faulty row among them needs a closer look."""
    text = delimiter.join(lines)
    if any(mark in text for mark in ('"', *dialect.COMMENT_MARKS)):
        return None
    if set(map(str.count, lines, repeat(delimiter))) != {layout.width - 1}:
        return None
    grid = np.array(text.split(delimiter), cells.TEXT).reshape(len(lines), layout.width)
    if not text.isascii() or any(space in text for space in " \t" if space != delimiter):
        grid = np.strings.strip(grid)
    if delimiter == dialect.SPACES and ("\t" in text or (grid == "").any()):
        return None
    return grid if {"", *(row[0] for row in layout.above)}.isdisjoint(grid[:, 0].tolist()) else None


def _rule_out_decimal_commas(rows: list[Row], delimiter: str, path: Path) -> None:
    """One name above rows such as 12,5 is more likely one column than a title above two."""
    (line, title), data = rows[0], [row for _, row in rows[1:]]
    split_in_two = all(len(row) <= 2 and row[-1].lstrip("-").isdecimal() and "." not in row[0] for row in data)
    if delimiter == "," and len(title) == 1 and not is_comment(title) and split_in_two:
        raise InputError(
            f"{path}, line {line}: one name stands above what may be two columns, or one with decimal commas; "
            "say which with --delimiter , or --delimiter ';'"
        )
