"""Turns the cells of a text file or a sheet into tables, block by block."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np

from offbeat_client.readers import cells
from offbeat_client.readers.formats import dialect
from offbeat_client.readers.formats.dialect import Row
from offbeat_client.readers.formats.layout import Layout
from offbeat_client.readers.table import FEWEST_ROWS, Table, remark
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError

Grid: TypeAlias = tuple[Array, Array]
"""Cells (rows, columns), and the line of each row."""

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
# More such rows than this are a class of that name.
_MOST_SUMMARIES = 3
_RATE = re.compile(
    r"sampl(?:e|ing)[ \t_]?(?:rate|freq(?:uency)?)[ \t]*(?:[(\[]Hz[)\]])?[ \t=:]+"
    r"(\d+(?:[.,]\d+)?)[ \t]?(k?)(?:Hz)?[\s;]*$",
    re.IGNORECASE | re.MULTILINE,
)


def pack(rows: Iterable[Row], width: int) -> Grid:
    """Python's strings take several times the memory."""
    block = list(rows)
    grid = np.array([row for _, row in block], cells.TEXT).reshape(len(block), width)
    return grid, np.array([line for line, _ in block], int)


def to_tables(
    grids: Iterable[Grid], layout: Layout, path: Path, delimiter: str, decimal: str | None
) -> Iterator[Table]:
    preamble = "\n".join("\t".join(row) for row in layout.above)
    rate = None
    names: list[str | None] = [None] * layout.width if layout.names is None else [*layout.names]
    blank: list[int] | None = None
    for grid, lines in _regrouped(grids, path):
        is_first = blank is None
        if blank is None:
            # A delimiter at either end of every line makes a column of nothing.
            ends = (0, layout.width - 1) if layout.names is None else range(layout.width)
            blank = [at for at in ends if not names[at] and (grid[:, at] == "").all()]
        elif len(late := np.flatnonzero((grid[:, blank] != "").any(axis=1))):
            raise InputError(f"{path}, line {lines[late[0]]}: it fills a column that has no name; give it a header")
        real = [at for at in range(layout.width) if at not in blank]
        columns = [grid[:, at] for at in real]
        decimal = decimal or dialect.find_decimal(columns, delimiter, path, lines)
        if is_first:
            rate = _stated_rate(preamble, decimal or ".")
        yield Table(path, columns, [names[at] for at in real], lines, decimal or ".", rate, preamble=preamble)


def _stated_rate(preamble: str, decimal: str) -> float | None:
    """The decimal mark of the data settles what 1.000 is."""
    if not (stated := _RATE.search(preamble)):
        return None
    number = cells.parse(stated[1], decimal) or float(stated[1].replace(",", "."))
    return number * (1000 if stated[2] else 1) or None


def _regrouped(grids: Iterable[Grid], path: Path) -> Iterator[Grid]:
    """Joins small blocks, so that the first is enough to judge by, and the last holds any closing rows."""
    rest = iter(grids)
    grid, lines = next(rest)
    for more, more_lines in rest:
        if len(grid) >= FEWEST_ROWS and len(more) > _MOST_SUMMARIES:
            yield grid, lines
            grid, lines = more, more_lines
        elif len(more):
            grid, lines = np.concatenate([grid, more]), np.concatenate([lines, more_lines])
    summary = 0
    while summary < len(grid) - 1 and _SUMMARY.fullmatch(grid[-1 - summary, 0]) and not _SUMMARY.fullmatch(grid[0, 0]):
        summary += 1
    if 0 < summary <= _MOST_SUMMARIES:
        remark(path, f"a closing row such as {grid[-1, 0]!r} is no sample")
        grid, lines = grid[:-summary], lines[:-summary]
    if len(grid):
        yield grid, lines
