"""Turns what callers pass as samples into the one layout that everything else assumes."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offbeat_proto.errors import InputError

Array: TypeAlias = NDArray[Any]

FLOAT32 = np.dtype(np.float32)


def as_samples(samples: ArrayLike, channels: int | None = None) -> Array:
    """A C-ordered float32 array (samples, channels), without a copy where there already is one.

    A flat array is one channel over time, unless it is as long as `channels`: then it is one sample.
    Masked values become NaN.
    """
    if type(samples) is np.ndarray and samples.dtype is FLOAT32 and samples.ndim == 2:
        return samples if samples.flags.c_contiguous else np.ascontiguousarray(samples)
    if isinstance(samples, np.ma.MaskedArray):
        samples = np.ma.filled(samples.astype(np.float64), np.nan)
    try:
        array = np.asarray(samples)
        if array.dtype.kind not in "biufO":
            raise TypeError
        with np.errstate(over="ignore"):
            array = array.astype(np.float32, order="C", copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError("samples must be real numbers, with the same number of them in every row") from None
    if array.ndim == 1:
        return array.reshape(-1, channels if channels and len(array) in (0, channels) else 1)
    if array.ndim != 2:
        raise InputError(f"samples must have the shape (samples, channels), not {array.shape}")
    return array
