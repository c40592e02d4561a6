"""MATLAB files up to version 7, through SciPy."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from offbeat_client.readers.formats.extras import require
from offbeat_client.readers.formats.variables import to_table
from offbeat_client.readers.table import Table, remark
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError


def read_mat(path: Path, variable: str | None) -> Table:
    scipy_io = require("scipy.io", "mat", path)
    with path.open("rb") as file:
        try:
            loaded = scipy_io.loadmat(file, simplify_cells=True)
        except NotImplementedError:
            raise InputError(f"{path} is a version 7.3 MAT file, which is HDF5; save it again with -v7") from None
        # SciPy's parser raises many kinds.
        except Exception:
            raise InputError(f"{path} is truncated or corrupt, or is no MAT file") from None
    arrays = dict(_flattened(loaded, ""))
    for name, array in arrays.items():
        if array.ndim == 2 and array.shape[1] > max(len(array), 256) and variable in (None, name):
            remark(path, f"`{name}` was read as (channels, samples)")
            arrays[name] = array.T
    table = to_table(arrays, variable, path)
    # X118_DE and X119_DE are one channel in two recordings: workspaces keep them apart by number.
    prefixes = {
        match and match[0] for name in table.names for match in [re.match(r"[A-Za-z]*\d{3,}_(?=.)", name or "")]
    }
    if len(prefixes) == 1 and (prefix := prefixes.pop()):
        table.names[:] = [name and name.removeprefix(prefix) for name in table.names]
    return table


def _flattened(values: dict[str, object], prefix: str) -> Iterator[tuple[str, Array]]:
    """Arrays of numbers or text. A struct's fields are named struct.field, unless the struct is all there is."""
    own = {name: value for name, value in values.items() if not name.startswith("__")}
    for name, value in own.items():
        if isinstance(value, dict):
            yield from _flattened(value, prefix if len(own) == 1 else f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | np.generic | str | int | float):
            array = np.asarray(value)
            if array.dtype.kind == "O" and all(isinstance(each, str) or not np.size(each) for each in array.flat):
                array = np.array([each if isinstance(each, str) else "" for each in array.flat])
            if array.size and array.dtype.kind in "biufcU":
                yield prefix + name, np.strings.strip(array) if array.dtype.kind == "U" else array
