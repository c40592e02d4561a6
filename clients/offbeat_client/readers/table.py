"""The columns of a file, before anything is known of their meaning."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from offbeat_client.readers import cells
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError, OffbeatWarning, suggest
from offbeat_proto.recording import channel_key, label_text


@dataclass(frozen=True)
class Table:
    """columns: equally long arrays, of numbers or of text. names: theirs, or None for a column without.

    lines: for a text file, the line on which each row stands.
    """

    path: Path
    columns: list[Array]
    names: list[str | None]
    lines: Array | None = None
    decimal: str = "."
    rate: float | None = None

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
        sample = [cell for cell in map(str, values[:: len(values) // 100 + 1]) if not cells.is_missing(cell)]
        return sum(map(cells.is_number, sample)) < len(sample) / 2

    def numbers(self, column: int) -> Array:
        """As float64, with NaN for an empty cell."""
        values = self.columns[column]
        if values.dtype.kind in "biuf":
            return values.astype(np.float64)
        try:
            return cells.to_numbers(values.astype(cells.TEXT), self.decimal)
        except cells.NotANumberError as error:
            where = f"row {error.row + 1}" if self.lines is None else f"line {self.lines[error.row]}"
            raise InputError(f"{self.path}, {where}, column {self.title(column)}: {error}") from None

    def labels(self, column: int) -> Array:
        """As text. An empty cell or NaN is "", and 1.0 is "1" whichever way the file spells it."""
        distinct, inverse = np.unique(self.columns[column], return_inverse=True)
        return np.array([cells.to_label(label_text(each), self.decimal) for each in distinct.tolist()])[inverse]

    def remark(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", OffbeatWarning, stacklevel=2)
