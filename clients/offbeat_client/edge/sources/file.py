"""Plays a recording, as fast as the server takes it or at the pace at which it was recorded."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np

from offbeat_client.edge.source import WAIT, Block, Layout, Need, Source
from offbeat_client.readers import ReadOptions, stream_samples
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError, suggest


def read_options(table: dict[str, Any]) -> ReadOptions:
    known = [each.name for each in fields(ReadOptions)]
    for name in table.keys() - known:
        raise InputError(f"the readers have no option {name!r}; {suggest(name, known)}")
    return ReadOptions(**table)


@dataclass(kw_only=True)
class FileSource(Source):
    path: Path
    speed: Literal["real", "full"] = "real"
    start: datetime | None = None
    options: dict[str, Any] = field(default_factory=dict)

    live = False

    def __post_init__(self) -> None:
        self._options = read_options(self.options)

    def open(self, need: Need) -> Layout:
        if need.model is None:
            raise InputError("a file is a recording already; to record, name a live source")
        channels = tuple(dict.fromkeys(need.channels))
        samples = stream_samples(self.path, replace(need.model, channels=channels), self._options)
        self._blocks = self._play(samples, need.model.rate, need)
        return Layout(channels, unix_time=True)

    def read(self) -> Block | None:
        try:
            return next(self._blocks)
        except StopIteration:
            raise EOFError from None

    def _play(self, blocks: Iterator[Array], rate: float, need: Need) -> Iterator[Block]:
        first = self.start.timestamp() if self.start else need.began
        offset, started = 0, None
        for block in blocks:
            passed = min(max(need.offset - offset, 0), len(block))
            block, offset = block[passed:], offset + passed
            while len(block):
                count = len(block)
                if self.speed == "real":
                    started = started or time.monotonic()
                    time.sleep(WAIT)
                    count = min(int((time.monotonic() - started) * rate) + 1 - (offset - need.offset), count)
                # The readers give the samples that a file lacks as rows of NaN.
                missing = np.isnan(block[:count]).all(axis=1)
                yield Block(block[:count], first + (offset + np.arange(count)) / rate, missing=missing)
                block, offset = block[count:], offset + count
