"""Arguments that several subcommands take."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from offbeat_proto.errors import InputError

BundlePath = Annotated[Path, Argument(metavar="BUNDLE", help="A *.offbeat file.")]
RecipeName = Annotated[str, Argument(metavar="RECIPE", help="A name from `offbeat plugins`, or a TOML file.")]
FalseAlarmRate = Annotated[float, Option(metavar="R", help="The share of known samples to flag.")]
Seed = Annotated[int, Option(help="The same data and seed give the same result.")]


def check_target(target: Path, sources: list[Path], flag: str = "--out") -> None:
    """Refuses an output file that cannot be written, or that would take the place of an input."""
    folder = next(parent for parent in target.absolute().parents if parent.exists()) if target.name else target
    if target.is_dir():
        raise InputError(f"{flag} must name a file, and {target} is a folder")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {target}: {folder} is not a writable folder")
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise InputError(f"{flag} would overwrite the input {target}")
