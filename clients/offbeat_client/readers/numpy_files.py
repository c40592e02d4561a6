""".npy and .npz files. Nothing in them is unpickled."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from offbeat_client.readers.table import Table
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError
from offbeat_proto.recording import as_rate, label_text

_EXTRAS = ("channels", "rate")


def read_numpy(path: Path) -> Table:
    """A .npy holds (samples, channels), or named fields. A .npz holds such an array as `samples` or as its
    only matrix, and perhaps `channels`, `rate`, and further columns such as `labels` and `group`."""
    arrays = _load(path)
    matrices = [name for name, array in arrays.items() if array.ndim > 1 or array.dtype.names]
    main = "samples" if "samples" in arrays else next(iter(arrays)) if len(arrays) == 1 else None
    if main is None and len(matrices) != 1:
        raise InputError(f"{path} holds the arrays {', '.join(arrays) or '(none)'}; name the signal's `samples`")
    columns, names = _columns(arrays.pop(main or matrices[0]), path)
    if "channels" in arrays:
        if arrays["channels"].shape != (len(columns),):
            raise InputError(f"{path}: `channels` must hold {len(columns)} names, one for each column")
        names = [label_text(name) for name in arrays["channels"].tolist()]
    count = len(columns[0])
    for name, array in arrays.items():
        if (
            name not in _EXTRAS
            and array.shape in ((), (count,))
            and (array.ndim or name in ("label", "labels", "group"))
        ):
            columns.append(np.broadcast_to(array, count))
            names.append("label" if name == "y" else name)
        elif name in ("label", "labels", "y", "group"):
            raise InputError(f"{path}: `{name}` has shape {array.shape}, and there are {count} samples")
    if "rate" in arrays and arrays["rate"].size != 1:
        raise InputError(f"{path}: `rate` must be one number")
    return Table(path, columns, names, rate=as_rate(arrays["rate"].item()) if "rate" in arrays else None)


def _load(path: Path) -> dict[str, Array]:
    try:
        with path.open("rb") as file:
            if file.read(2) not in (b"\x93N", b"PK"):
                raise InputError(f"{path} is not a NumPy file")
            file.seek(0)
            loaded = np.load(file, allow_pickle=False)
            return {"samples": loaded} if isinstance(loaded, np.ndarray) else {n: np.asarray(loaded[n]) for n in loaded}
    except InputError:
        raise
    except (ValueError, EOFError, MemoryError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise InputError(f"{path} holds pickled objects, which are never loaded; save plain arrays") from None
        raise InputError(f"{path} is truncated or corrupt") from None


def _columns(array: Array, path: Path) -> tuple[list[Array], list[str | None]]:
    if not array.size:
        raise InputError(f"{path} holds no samples")
    if array.dtype.names and array.ndim == 1 and all(array[name].ndim == 1 for name in array.dtype.names):
        return [array[name] for name in array.dtype.names], list(array.dtype.names)
    if array.dtype.kind not in "biufU" or array.ndim not in (1, 2):
        raise InputError(f"{path} holds {array.dtype} of shape {array.shape}, not real numbers (samples, channels)")
    array = array.reshape(len(array), -1)
    if array.shape[1] > max(len(array), 256):
        raise InputError(f"{path} has shape {array.shape}, which looks like (channels, samples); save its transpose")
    return list(array.T), [None] * array.shape[1]
