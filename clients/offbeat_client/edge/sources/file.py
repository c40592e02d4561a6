"""Plays a recording, as fast as the server takes it or at the pace at which it was recorded."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Literal

import numpy as np

from offbeat_client.edge.source import WAIT, Block, Layout, Need, Source
from offbeat_client.readers import ReadOptions, stream_samples
from offbeat_proto.arrays import Array
from offbeat_proto.errors import InputError


@dataclass(kw_only=True)
class FileSource(Source):
    path: Path
    speed: Literal["real", "full"] = "real"
    start: datetime | None = None
    options: ReadOptions = field(default_factory=ReadOptions)

    live = False

    def open(self, need: Need) -> Layout:
        if need.model is None:
            raise InputError("a file is a recording already; to record, name a live source")
        channels = tuple(dict.fromkeys(need.channels))
        samples = stream_samples(self.path, replace(need.model, channels=channels), self.options)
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
                yield Block(block[:count], first + (offset + np.arange(count)) / rate)
                block, offset = block[count:], offset + count
