"""From files to recordings for training, and to samples for a model."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from offbeat_client.readers import roles, times
from offbeat_client.readers.delimited import read_delimited
from offbeat_client.readers.numpy_files import read_numpy
from offbeat_client.readers.options import ReadOptions
from offbeat_client.readers.table import Table
from offbeat_proto import ModelInfo, Recording
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError
from offbeat_proto.info import same_rate

_NUMPY = (".npy", ".npz")
_SUFFIXES = (".csv", ".tsv", ".txt", *_NUMPY)


def find_files(paths: Iterable[Path]) -> list[Path]:
    """The files given, and the data files anywhere below the folders given, hidden ones aside; each once."""
    found: dict[Path, Path] = {}
    for path in paths:
        files = [path]
        if path.is_dir():
            files = [
                file
                for file in sorted(path.rglob("*"))
                if file.suffix.lower() in _SUFFIXES
                and file.is_file()
                and not any(part.startswith((".", "~$")) for part in file.relative_to(path).parts)
            ]
            if not files:
                raise InputError(f"{path} holds no {', '.join(_SUFFIXES)} file")
        found |= {file.absolute(): file for file in files}
    return list(found.values())


def read_recordings(path: Path | str, options: ReadOptions | None = None) -> list[Recording]:
    """One recording, or one for each run of a group column."""
    path, options = Path(path), options or ReadOptions()
    table = _read_table(path, options)
    found = roles.assign(table, options)
    rate = _rate(table, found, options)
    if rate is None:
        raise InputError(f"{path} does not say at what rate it was sampled; add --rate HZ")
    if found.left_out:
        table.remark(f"not read as channels: {', '.join(map(table.title, found.left_out))}")
    whole = _recording(table, found, rate)
    origin = {"file": path.stem, "folder": path.absolute().parent.name, None: None}
    labels = None if found.label is None else table.labels(found.label)
    groups = None if found.group is None else table.labels(found.group)
    changes = [] if groups is None else (np.flatnonzero(groups[1:] != groups[:-1]) + 1).tolist()
    return [
        Recording(
            whole.samples[start:stop],
            rate,
            origin[options.label_from] if labels is None else labels[start:stop],
            origin[options.group_from] if groups is None else groups[start],
            whole.channels,
        )
        for start, stop in pairwise([0, *changes, len(whole)])
    ]


def read_samples(path: Path | str, model: ModelInfo, options: ReadOptions | None = None) -> Array:
    """A file's samples in the model's channel order. Its rate is checked, if the file or the caller gives one."""
    path, options = Path(path), options or ReadOptions()
    table = _read_table(path, options)
    found = roles.assign(table, options, model.channels)
    recording = _recording(table, found, _rate(table, found, options) or model.rate)
    model.check_rate(recording.rate, str(path))
    try:
        return model.arrange(recording.samples if options.channels else recording, str(path))
    except InputError as error:
        if len(found.channels) < len(model.channels):
            raise
        raise InputError(f"{error}; pick the columns with --channels or --ignore-column") from None


def stream_samples(path: Path | str, model: ModelInfo, options: ReadOptions | None = None) -> Iterator[Array]:
    """The same samples as `read_samples`, as float32 blocks (n, channels)."""
    samples = read_samples(path, model, options)
    for at in range(0, len(samples), 8192):
        yield samples[at : at + 8192]


def _read_table(path: Path, options: ReadOptions) -> Table:
    for kind in ("label", "group"):
        if getattr(options, f"{kind}_column") and getattr(options, f"{kind}_from"):
            raise InputError(f"give --{kind}-column or --{kind}-from, not both")
    try:
        return read_numpy(path) if path.suffix.lower() in _NUMPY else read_delimited(path, options)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _recording(table: Table, found: roles.Roles, rate: float) -> Recording:
    samples = np.column_stack([table.numbers(column) for column in found.channels])
    try:
        return Recording(samples, rate, channels=roles.channel_names(table, found.channels))
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None


def _rate(table: Table, found: roles.Roles, options: ReadOptions) -> float | None:
    stated = table.rate or (None if found.time is None else times.rate_of(table, found.time))
    if options.rate is None:
        return stated
    if stated and not same_rate(stated, options.rate):
        table.remark(f"it seems to be at {stated:g} Hz, and was read at the {options.rate:g} Hz given")
    return options.rate
