""".npy and .npz files. Nothing in them is unpickled."""

from pathlib import Path

import numpy as np

from offbeat_client.readers.formats.variables import to_table
from offbeat_client.readers.table import Table
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError


def read_numpy(path: Path, variable: str | None) -> Table:
    return to_table(_load(path), variable, path)


def _load(path: Path) -> dict[str, Array]:
    with path.open("rb") as file:
        if file.read(2) not in (b"\x93N", b"PK"):
            raise InputError(f"{path} is not a NumPy file")
        try:
            file.seek(0)
            loaded = np.load(file, allow_pickle=False)
            return {"samples": loaded} if isinstance(loaded, np.ndarray) else {n: np.asarray(loaded[n]) for n in loaded}
        except MemoryError:
            raise InputError(f"{path} is too large to load whole, or its header is corrupt") from None
        # The zip and header parsers beneath raise many kinds.
        except Exception as error:
            if "allow_pickle" in str(error):
                raise InputError(f"{path} holds pickled objects, which are never loaded; save plain arrays") from None
            raise InputError(f"{path} is truncated or corrupt") from None
