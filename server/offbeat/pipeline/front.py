"""From samples to frames: the signal check and the stages, and what bad samples do to them."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from offbeat.pipeline.screen import Screen
from offbeat.plugin import Array, Classifier, Frames, Signal, Stage, State
from offbeat_proto import Status
from offbeat_proto.errors import PluginError

BLOCK = 8192
"""The most samples that pass through the steps at once, which bounds their working memory."""

EVERY_ROW = np.arange(BLOCK)

Piece: TypeAlias = tuple[Status | None, int, int, Array, Array, int]
"""(status, start, stop, frames, rows, missed): the samples start:stop of a block, all of one kind.

With status None there are `frames` to classify, each completed by the sample start + rows[i].
With IDLE or BAD_SIGNAL there are none, and `missed` frames passed without evidence.
It is a bare tuple because one is built for every chunk.
"""


class Front:
    """The immutable part: a signal check and fitted stages."""

    members: tuple[tuple["Front", Classifier], ...] = ()
    """The pipelines of its views, if it has any in place of stages."""

    def __init__(self, screen: Screen, stages: Sequence[Stage] = ()) -> None:
        self.screen = screen
        self.stages = tuple(stages)
        self.widths = tuple(stage.output().width for stage in stages)
        self.output: Signal = stages[-1].output() if stages else screen.signal
        self.hop = screen.signal.rate / self.output.rate
        """Samples for each frame."""
        self.warmup = sum(self.samples(stage.warmup, stage.signal) for stage in stages)
        """The samples that come before the first frame."""

    def open(self) -> "FrontStream":
        return FrontStream(self)

    def samples(self, rows: int, signal: Signal) -> int:
        """How many samples so many rows of one step's input stand for."""
        return math.ceil(rows * self.screen.signal.rate / signal.rate - 1e-9)


class FrontStream:
    """One stream's way through a Front.

    A short run of bad samples is bridged: the stages go on with the last good sample, so that one lost
    packet does not cost a whole warm-up, and only the frames completed meanwhile are dropped.
    A longer run restarts the stages.
    """

    __slots__ = ("_no_frames", "_steps", "bad_run", "front", "screen_state", "stage_states")

    def __init__(self, front: Front) -> None:
        self.front = front
        self.screen_state = State(front.screen.start())
        self.stage_states = [State(stage.start()) for stage in front.stages]
        self.bad_run = 0
        """How many of the latest samples were bad."""
        self._steps = list(zip(front.stages, self.stage_states, front.widths, strict=True))
        self._no_frames = np.empty((0, front.output.width), np.float32)

    @property
    def states(self) -> list[State]:
        return [self.screen_state, *self.stage_states]

    def resume(self) -> bool:
        """Called once a checkpoint has filled `states`. Whether a stream could have reached them."""
        return all(stage.accepts(state) for stage, state, _ in self._steps)

    def push(self, block: Array) -> list[Piece]:
        """Takes from 1 to BLOCK samples."""
        clean, bad = self.front.screen.step(block, self.screen_state)
        if bad is None:
            return self._good(clean, 0)
        pieces: list[Piece] = []
        for start, stop in runs(bad):
            if bad[start]:
                missed = self.lose(stop - start, clean[start])
                pieces.append(self._without_frames(Status.BAD_SIGNAL, start, stop, missed))
            else:
                pieces += self._good(clean[start:stop], start)
        return pieces

    def lose(self, count: int, last_good: Array | None = None) -> int:
        """Takes `count` bad samples, and returns how many frames they cost."""
        bridge, hop = self.front.screen.bridge, self.front.hop
        before, self.bad_run = self.bad_run, self.bad_run + count
        if self._steps and not self.stage_states[0].seen:
            bridge = 0
        bridged = min(count, max(0, bridge - before))
        last_good = self.screen_state["memory"][0] if last_good is None else last_good
        missed = 0
        for done in range(0, bridged, BLOCK):
            missed += len(self._transform(np.tile(last_good, (min(BLOCK, bridged - done), 1)))[0])
        if bridged < count:
            if self._steps and self.stage_states[0].seen:
                for stage, state, _ in self._steps:
                    state.restart(stage.start())
                missed += math.ceil(self.front.warmup / hop)
            missed += int(self.bad_run / hop) - int((before + bridged) / hop)
        return missed

    def _good(self, samples: Array, start: int) -> list[Piece]:
        self.bad_run = 0
        stop = start + len(samples)
        frames, rows, idle = self._transform(samples)
        if idle is None or not idle.any():
            return [(None, start, stop, frames, rows, 0)]
        # Up to the first frame, whatever was decided before still holds.
        pieces = [self._without_frames(None, start, start + int(rows[0]), 0)]
        for first, last in runs(idle):
            begin, end = start + int(rows[first]), start + int(rows[last]) if last < len(idle) else stop
            if idle[first]:
                pieces.append(self._without_frames(Status.IDLE, begin, end, last - first))
            else:
                pieces.append((None, begin, end, frames[first:last], rows[first:last] - rows[first], 0))
        return pieces

    def _without_frames(self, status: Status | None, start: int, stop: int, missed: int) -> Piece:
        return status, start, stop, self._no_frames, EVERY_ROW, missed

    def _transform(self, frames: Array) -> tuple[Array, Array, Array | None]:
        """The last stage's frames, the input row that completed each, and which are idle.

        The rows may be EVERY_ROW itself, and so longer than the frames.
        """
        rows, idle = EVERY_ROW, None
        for stage, state, width in self._steps:
            count, unsettled = len(frames), stage.warmup - state.seen
            result = stage.step(frames, state)
            state.seen += count
            frames, picked, gated = result if isinstance(result, Frames) else (result, None, None)
            frames = np.ascontiguousarray(frames, np.float32)
            expected = (count if picked is None else len(picked), width)
            if frames.shape != expected:
                raise PluginError(f"the stage {stage.name} gave shape {frames.shape} where {expected} was due")
            if unsettled > 0:
                picked = np.arange(count) if picked is None else picked
                settled = picked >= unsettled
                frames, picked = frames[settled], picked[settled]
                gated = None if gated is None else gated[settled]
            if not len(frames):
                return self._no_frames, EVERY_ROW, None
            if picked is not None:
                rows = rows[picked]
                idle = None if idle is None else idle[picked]
            if gated is not None:
                idle = gated if idle is None else idle | gated
        return frames, rows, idle


def stretches(front: Front, samples: Array) -> Iterator[tuple[Array, Array]]:
    """Each unbroken run of frames of a whole recording, with the sample that completed each frame."""
    stream = front.open()
    frames: list[Array] = []
    places: list[Array] = []
    for at in range(0, len(samples), BLOCK):
        for _, start, _, values, rows, missed in stream.push(samples[at : at + BLOCK]):
            if missed and frames:
                yield np.concatenate(frames), np.concatenate(places)
                frames, places = [], []
            if len(values):
                frames.append(values)
                places.append(at + start + rows[: len(values)])
    if frames:
        yield np.concatenate(frames), np.concatenate(places)


def runs(values: Array) -> Iterator[tuple[int, int]]:
    """(start, stop) of each run of equal values."""
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    return pairwise([0, *changes.tolist(), len(values)] if len(values) else [])
