"""Excel workbooks. A sheet is read by the same rules as delimited text."""

import contextlib
import datetime
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from offbeat_client.readers import cells
from offbeat_client.readers.formats.dialect import Row
from offbeat_client.readers.formats.extras import require
from offbeat_client.readers.formats.grids import pack, to_tables
from offbeat_client.readers.formats.layout import find_layout, take_head
from offbeat_client.readers.options import ReadOptions
from offbeat_client.readers.table import Table, block_rows, remark
from offbeat_proto.errors import InputError, suggest


def read_xlsx(path: Path, options: ReadOptions) -> Iterator[Table]:
    rows = sheet_rows(path, options.sheet, options.decimal)
    head = take_head(rows)
    width = max((len(row) for _, row in head), default=0)
    head = list(_padded(iter(head), width))
    layout = find_layout(head, path)
    body = layout.body(chain(head[layout.first :], _padded(rows, width)), path)
    blocks = iter(lambda: list(islice(body, block_rows(width))), [])
    yield from to_tables((pack(block, width) for block in blocks), layout, path, "\t", options.decimal)


def sheet_rows(path: Path, sheet: str | None, decimal: str | None) -> Iterator[Row]:
    """The rows that are not blank, as text, of the sheet named or else of the one that holds the data."""
    openpyxl = require("openpyxl", "xlsx", path)
    with path.open("rb") as file:
        with _faults(path), warnings.catch_warnings():
            # It warns of styles and extensions that it does not keep.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        yield from _rows(_choose(book.worksheets, sheet, path), path, decimal)


@contextlib.contextmanager
def _faults(path: Path) -> Iterator[None]:
    try:
        yield
    # The zip, XML and cell parsers beneath each have errors of their own.
    except Exception:
        raise InputError(f"{path} is truncated, corrupt or locked with a password, or is no .xlsx workbook") from None


def _choose(sheets: list[Any], wanted: str | None, path: Path) -> Any:
    if wanted is not None:
        for sheet in sheets:
            if sheet.title.casefold() == wanted.casefold():
                return sheet
        if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
            return sheets[int(wanted) - 1]
        raise InputError(f"{path} has no sheet {wanted!r}; {suggest(wanted, [sheet.title for sheet in sheets])}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if len(visible) == 1:
        return visible[0]
    counts = [sum(any(map(cells.is_number, row)) for _, row in islice(_rows(each, path), 200)) for each in visible]
    # A cover sheet may hold a few numbers too.
    filled = [sheet for sheet, count in zip(visible, counts, strict=True) if count > max(counts) / 10]
    if not filled:
        raise InputError(f"{path} holds no samples: no sheet has a number in it")
    if len(filled) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in filled)
        raise InputError(f"{path} has numbers on the sheets {titles}; choose one with --sheet")
    if sum(map(bool, counts)) > 1:
        remark(path, f"only the sheet {filled[0].title!r} was read; --sheet chooses another")
    return filled[0]


def _rows(sheet: Any, path: Path, decimal: str | None = None) -> Iterator[Row]:
    with _faults(path):
        # Some programs state a wrong size, at which openpyxl would stop.
        sheet.reset_dimensions()
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            row = [_as_text(value, decimal) for value in values]
            while row and not row[-1]:
                row.pop()
            if row:
                yield number, row


def _padded(rows: Iterator[Row], width: int) -> Iterator[Row]:
    return ((number, row + [""] * (width - len(row))) for number, row in rows)


def _as_text(value: object, decimal: str | None) -> str:
    """A number gets the `decimal` mark that the sheet's text cells are said to have."""
    if decimal and isinstance(value, float):
        return str(value).replace(".", decimal)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()
