"""Arguments that several subcommands take."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument

from offbeat_proto.errors import InputError

BundlePath = Annotated[Path, Argument(metavar="BUNDLE", help="A *.offbeat file.")]


def check_target(target: Path, sources: list[Path]) -> None:
    """Refuses an output file that cannot be written, or that would take the place of an input."""
    folder = next(parent for parent in target.absolute().parents if parent.exists()) if target.name else target
    if target.is_dir():
        raise InputError(f"--out must name a file, and {target} is a folder")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {target}: {folder} is not a writable folder")
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise InputError(f"--out would overwrite the input {target}")
