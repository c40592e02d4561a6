"""Each format's reader gives a file as tables, a block of rows at a time. This module picks the reader."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from offbeat_client.readers.formats import openbci, wfdb
from offbeat_client.readers.formats.arff import read_arff
from offbeat_client.readers.formats.delimited import read_delimited
from offbeat_client.readers.formats.edf import read_edf, read_edf_events
from offbeat_client.readers.formats.mat import read_mat
from offbeat_client.readers.formats.numpy_files import read_numpy
from offbeat_client.readers.formats.raw import read_raw
from offbeat_client.readers.formats.wav import read_wav
from offbeat_client.readers.formats.wfdb_annotations import read_wfdb_events
from offbeat_client.readers.formats.xlsx import read_xlsx
from offbeat_client.readers.options import ReadOptions
from offbeat_client.readers.spans import Event
from offbeat_client.readers.table import Table
from offbeat_proto.errors import InputError

EDF = (".edf", ".bdf")
TEXT = (".csv", ".tsv", ".txt")
WORKBOOK = (".xlsx", ".xlsm")
BINARY = (*WORKBOOK, ".npy", ".npz", ".wav", *EDF, ".hea", ".mat")
RAW = (".bin", ".dat", ".raw")
_UNREAD = {
    **dict.fromkeys((".xls", ".ods", ".numbers"), "save it as .xlsx or .csv"),
    **dict.fromkeys((".mp3", ".flac", ".ogg", ".m4a"), "convert it to .wav"),
    **dict.fromkeys((".parquet", ".h5", ".hdf5", ".json", ".pkl"), "save it as .csv or .npz"),
    **dict.fromkeys((".zip", ".7z", ".rar", ".tar", ".bz2", ".xz"), "unpack it first"),
}


def suffix_of(path: Path) -> str:
    """In lower case, and without any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stem_of(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def read_tables(path: Path, options: ReadOptions, wanted: Sequence[str] | None = None) -> Iterator[Table]:
    """At least one table. `wanted` are a model's channels: where rates differ, those read decide the rate."""
    with file_errors(path):
        tables = _reader(path, options, wanted)
        first = next(tables, None)
        if first is None:
            raise InputError(f"{path} holds no samples")
        tables = chain([first], tables)
        yield from openbci.describe(tables) if openbci.is_openbci(first) else tables


def read_events(path: Path, rhythms: bool = False, beside: Path | None = None) -> list[Event]:
    """A recording's own annotations, or those that the file `beside` holds for it. Most formats have none."""
    with file_errors(path):
        if suffix_of(beside or path) in EDF:
            return read_edf_events(beside or path, path if beside and suffix_of(path) in EDF else None)
        header = record_header(path)
        if header is None or not (beside or header.with_suffix(".atr").exists()):
            return []
        return read_wfdb_events(beside or header.with_suffix(".atr"), wfdb.frame_rate(header), rhythms)


def record_header(path: Path) -> Path | None:
    """The header, if the file is part of a WFDB record."""
    return path if path.suffix.lower() == ".hea" else wfdb.header_of(path) if path.name else None


def _reader(path: Path, options: ReadOptions, wanted: Sequence[str] | None) -> Iterator[Table]:
    suffix, raw = suffix_of(path), options.raw_type
    path.stat()
    if path.suffix.lower() == ".gz" and (suffix in BINARY or raw):
        raise InputError(f"{path}: only text can be read gzipped; unpack it first")
    if raw:
        return read_raw(path, raw, options.raw_channels or 1, options.raw_offset or 0)
    if suffix in _UNREAD:
        raise InputError(f"{path}: {suffix} files cannot be read; {_UNREAD[suffix]}")
    if suffix in (".npy", ".npz", ".mat"):
        return iter([(read_mat if suffix == ".mat" else read_numpy)(path, options.variable)])
    if suffix in WORKBOOK:
        return read_xlsx(path, options)
    if suffix in EDF:
        return read_edf(path, options, wanted)
    if suffix == ".wav":
        return read_wav(path)
    if suffix == ".arff":
        return read_arff(path, options)
    if header := record_header(path):
        return wfdb.read_wfdb(header, options, wanted)
    if suffix == ".atr":
        raise InputError(f"{path} holds no signals, only annotations; give its record's .hea file")
    return read_delimited(path, options)


@contextlib.contextmanager
def file_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
