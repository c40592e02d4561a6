"""What a caller can say about a file that the file does not."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line option of that name. A column is a name, or a number from 1."""

    rate: float | None = None
    label_column: str | None = None
    label_from: Literal["file", "folder"] | None = None
    group_column: str | None = None
    group_from: Literal["file", "folder"] | None = None
    channels: tuple[str, ...] = ()
    ignore_columns: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
