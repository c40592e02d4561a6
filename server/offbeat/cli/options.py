"""Arguments that several subcommands take."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from offbeat_proto.errors import InputError

_FILES = "Reading files"

BundlePath = Annotated[Path, Argument(metavar="BUNDLE", help="A *.offbeat file.")]
Rate = Annotated[float | None, Option(metavar="HZ", help="Samples a second, if the file does not say.")]
LabelColumn = Annotated[
    str | None, Option(metavar="COLUMN", help="The column of labels: its name, or its number from 1.")
]
Channels = Annotated[
    str | None, Option(metavar="A,B,...", help="Read just these columns as channels.", rich_help_panel=_FILES)
]
IgnoreColumn = Annotated[
    list[str] | None, Option(metavar="COLUMN", help="Leave a column out. Can be repeated.", rich_help_panel=_FILES)
]
Encoding = Annotated[str | None, Option(metavar="NAME", help="Such as cp1251, if not Unicode.", rich_help_panel=_FILES)]
Delimiter = Annotated[
    str | None, Option(metavar="CHAR", help="A character, tab or space; found if not given.", rich_help_panel=_FILES)
]
Decimal = Annotated[
    str | None, Option(metavar=".|,", help="The decimal mark; found if not given.", rich_help_panel=_FILES)
]


def column_list(text: str | None) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",")) if text else ()


def check_target(target: Path, sources: list[Path]) -> None:
    """Refuses an output file that cannot be written, or that would take the place of an input."""
    folder = next(parent for parent in target.absolute().parents if parent.exists()) if target.name else target
    if target.is_dir():
        raise InputError(f"--out must name a file, and {target} is a folder")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {target}: {folder} is not a writable folder")
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise InputError(f"--out would overwrite the input {target}")
