"""The columns of a file, before anything is known of their meaning."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from offbeat_client.readers import cells
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError, OffbeatWarning, suggest
from offbeat_proto.recording import channel_key, label_text

FEWEST_ROWS = 1000


@dataclass(frozen=True)
class Table:
    """A block of a file's rows. Every block of one file has the same columns.

    columns: equally long arrays, of numbers or of text. names: theirs, or None for a column without.
    lines: for a text file, the line on which each row stands.
    declared: the format says which columns are signals, so that nothing need be guessed from names or values.
    aside: columns that the format says are no signals. label: the one that it says holds the labels.
    ticks: each row's number on the device's sample clock, where the format can tell of lost samples.
    preamble: the titles and comments above a text file's data.
    """

    path: Path
    columns: list[Array]
    names: list[str | None]
    lines: Array | None = None
    decimal: str = "."
    rate: float | None = None
    declared: bool = False
    aside: frozenset[int] = frozenset()
    label: int | None = None
    ticks: Array | None = None
    preamble: str = ""
    _parsed: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.columns[0])

    def place(self, row: int) -> str:
        """How messages refer to a row."""
        return str(self.path) if self.lines is None else f"{self.path}, line {self.lines[row]}"

    def title(self, column: int) -> str:
        """How messages refer to a column."""
        return repr(self.names[column]) if self.names[column] else str(column + 1)

    def find(self, wanted: str) -> int:
        """By name in any letter case, or else by number: from 1, or from the end if negative."""
        keys = [channel_key(name or "") for name in self.names]
        if keys.count(channel_key(wanted)) == 1:
            return keys.index(channel_key(wanted))
        if wanted.removeprefix("-").isdecimal() and 1 <= abs(int(wanted)) <= len(keys):
            return int(wanted) - 1 if int(wanted) > 0 else len(keys) + int(wanted)
        cure = f"give its number, from 1 to {len(keys)}"
        if channel_key(wanted) in keys:
            raise InputError(f"{self.path} has several columns named {wanted!r}; {cure}")
        hint = suggest(wanted, filter(None, self.names)) if any(self.names) else f"it has no header, so {cure}"
        raise InputError(f"{self.path} has no column {wanted!r}; {hint}")

    def is_text(self, column: int) -> bool:
        """Whether most of what it holds is not numbers."""
        values = self.columns[column]
        if values.dtype.kind in "biuf":
            return False
        spaced = values[:: len(values) // 40 + 1]
        if values.dtype.kind in "TU" and (spaced == "").any():
            filled = values[values != ""]
            spaced = filled[:: len(filled) // 40 + 1]
        sample = [cell for cell in map(str, spaced.tolist()) if not cells.is_missing(cell)]
        return sum(map(cells.is_number, sample)) < len(sample) / 2

    def numbers(self, column: int) -> Array:
        """As float64, with NaN for an empty cell."""
        values = self.columns[column]
        if values.dtype.kind in "biuf":
            return values.astype(np.float64)
        try:
            if column not in self._parsed:
                self._parsed[column] = cells.to_numbers(values.astype(cells.TEXT, copy=False), self.decimal)
            return self._parsed[column]
        except cells.NotANumberError as error:
            where = f"row {error.row + 1}" if self.lines is None else f"line {self.lines[error.row]}"
            raise InputError(f"{self.path}, {where}, column {self.title(column)}: {error}") from None

    def labels(self, column: int) -> Array:
        """As text. An empty cell or NaN is "", and 1.0 is "1" whichever way the file spells it."""
        values = self.columns[column]
        starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
        distinct, inverse = np.unique(values[starts], return_inverse=True)
        texts = np.array([cells.to_label(label_text(each), self.decimal) for each in distinct.tolist()])
        return np.repeat(texts[inverse], np.diff(starts, append=len(values)))

    def remark(self, message: str, row: int | None = None) -> None:
        remark(self.path if row is None else self.place(row), message)


def remark(place: Path | str, message: str) -> None:
    warnings.warn(f"{place}: {message}", OffbeatWarning, stacklevel=3)


def block_rows(width: int) -> int:
    """Rows enough to judge a column by, and few enough to keep a block to some megabytes."""
    return max(FEWEST_ROWS, 200_000 // width)
