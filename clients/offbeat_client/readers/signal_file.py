"""A file opened as a signal: its channels and rate, and then its rows block by block."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from offbeat_client.readers import dates, formats, roles
from offbeat_client.readers.cells import carried
from offbeat_client.readers.clock import Clock
from offbeat_client.readers.options import ReadOptions
from offbeat_client.readers.table import Table, block_rows
from offbeat_proto import ModelInfo, Recording
from offbeat_proto.arrays import Array, as_samples
from offbeat_proto.errors import InputError
from offbeat_proto.info import same_rate


@dataclass(frozen=True)
class Block:
    """Rows of a file. For each: its samples, the bad samples to put before it, and the seconds since the last row."""

    samples: Array
    missing: Array
    steps: Array
    tags: dict[str, Array]

    def filled(self) -> Iterator[tuple[Array, Array]]:
        """Pieces of bounded size with the gaps as NaN, each with a mask of the rows that are the file's."""
        places = np.arange(len(self.samples)) + np.cumsum(self.missing)
        size, total = block_rows(self.samples.shape[1]), int(places[-1]) + 1
        for start in range(0, total, size):
            rows = slice(*np.searchsorted(places, [start, start + size]))
            real = np.zeros(min(size, total - start), bool)
            real[places[rows] - start] = True
            piece = np.full((len(real), self.samples.shape[1]), np.nan, np.float32)
            piece[real] = self.samples[rows]
            yield piece, real


class SignalFile:
    """With a `model`, the channels are the model's in its order, and the rate is checked against its own.

    start: the first cell of the time column, as seconds if its unit is known, or else as text.
    """

    def __init__(self, path: Path, options: ReadOptions, model: ModelInfo | None = None) -> None:
        wanted = None if model is None else model.channels
        tables = formats.read_tables(path, options, wanted)
        first = next(tables)
        found = roles.assign(first, options, wanted)
        if found.time is not None and found.date is not None:
            tables = _dated(chain([first], tables), found.time, found.date)
            first = next(tables)
        self._tables = chain([first], tables)
        self._tags = found.tags
        trusted = found.time is not None
        self._clock = Clock(first, found.time if trusted else found.counter, trusted, options)
        rate = _rate(first, first.rate or self._clock.rate, options) or (model and model.rate)
        if not rate:
            unit = "" if found.time is None or self._clock.unit else ", or --time-unit for its time column"
            raise InputError(f"{path} does not say at what rate it was sampled; add --rate HZ{unit}")
        self.rate: float = rate
        self._columns, self.channels = _arranged(path, first, found.channels, rate, options, model)
        self.start: float | str | None = None
        if found.time is not None and first.ticks is None:
            if first.is_text(found.time):
                self.start = str(first.columns[found.time][0])
            elif self._clock.unit:
                self.start = first.numbers(found.time)[0] * self._clock.unit
        roles.remark_on_doubts(first, found, options, wanted)

    def blocks(self, tagged: bool = False) -> Iterator[Block]:
        """Can be gone through once. If `tagged`, with the label, group and environment columns."""
        last: dict[str, str] = {}
        for table in self._tables:
            tags = {tag: table.labels(column) for tag, column in self._tags.items() if tagged}
            fresh = np.zeros(len(table), bool)
            for tag in tags.keys() - {"label"}:
                tags[tag] = carried(tags[tag], last.get(tag, ""))
                before = np.append(last.get(tag, ""), tags[tag][:-1])
                fresh |= (tags[tag] != before) & (before != "")
                last[tag] = tags[tag][-1]
            missing, steps = self._clock.advance(table, fresh)
            samples = as_samples(np.column_stack([table.numbers(column) for column in self._columns]))
            yield Block(samples, missing, steps * (self._clock.period or 1 / self.rate), tags)

    def filled(self) -> Iterator[tuple[Array, Array]]:
        """`Block.filled`, of each block in turn."""
        return (piece for block in self.blocks() for piece in block.filled())


def _dated(tables: Iterator[Table], time: int, date: int) -> Iterator[Table]:
    """Puts each row's date before its time of day. An empty date continues the one above."""
    last = ""
    for table in tables:
        days = carried(table.labels(date), last)
        columns, last = list(table.columns), days[-1]
        columns[time] = dates.joined(days, columns[time])
        yield replace(table, columns=columns)


def _rate(table: Table, stated: float | None, options: ReadOptions) -> float | None:
    if options.rate is None:
        return stated
    if stated and not same_rate(stated, options.rate):
        table.remark(f"it seems to be at {stated:g} Hz, and was read at the {options.rate:g} Hz given")
    return options.rate


def _arranged(
    path: Path, table: Table, columns: list[int], rate: float, options: ReadOptions, model: ModelInfo | None
) -> tuple[list[int], tuple[str, ...]]:
    """The columns to read, in order, and their names. A recording of their numbers goes through the usual checks."""
    try:
        numbers = Recording([columns], rate, channels=roles.channel_names(table, columns))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if model is None:
        return columns, numbers.channels
    model.check_rate(rate, str(path))
    try:
        order = model.arrange(numbers.samples if options.channels else numbers, str(path))
    except InputError as error:
        if len(columns) < len(model.channels):
            raise
        raise InputError(f"{error}; pick the columns with --channels or --ignore-column") from None
    return order[0].astype(int).tolist(), model.channels
