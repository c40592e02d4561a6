"""Libraries that only some formats need."""

import importlib
from pathlib import Path
from types import ModuleType

from offbeat_proto.errors import InputError


def require(module: str, extra: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise InputError(
            f"{path} can be read only with {library}, which the extra {extra!r} brings: pip install {library}"
        ) from None
