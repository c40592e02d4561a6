"""A front whose frames are the verdicts of several whole pipelines, each on some of the channels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from offbeat.calibration import UNCALIBRATED
from offbeat.pipeline.front import Front, FrontStream, Piece, runs
from offbeat.pipeline.pipeline import Pipeline
from offbeat.pipeline.screen import Screen
from offbeat.pipeline.stream import Stream
from offbeat.plugin import Array, Classifier, Scores, Signal, State
from offbeat.plugin.views import view_channels
from offbeat_proto import Status


class View(NamedTuple):
    places: list[int]
    front: Front
    classifier: Classifier


class _Embedding(Classifier):
    """A member, with its embedding as its details, which a stream holds between frames as it does the verdict."""

    name = "view"

    def __init__(self, member: Classifier) -> None:
        super().__init__(member.options, member.signal, member.classes)
        self._member, self.warmup = member, member.warmup
        self.details = tuple(map(str, range(member.embedding or len(member.classes))))

    def start(self) -> Mapping[str, Array]:
        return self._member.start()

    def accepts(self, state: State) -> bool:
        return self._member.accepts(state)

    def skip(self, count: int, state: State) -> None:
        self._member.skip(count, state)

    def step(self, frames: Array, state: State) -> Scores:
        scores = Scores(*self._member.step(frames, state))
        return Scores(
            scores.posteriors, scores.novelty, scores.embedding if self._member.embedding else scores.posteriors
        )


class ViewsFront(Front):
    """Each view checks its own channels, so a bad channel silences only the views that see it."""

    def __init__(self, screen: Screen, views: Sequence[View]) -> None:
        super().__init__(screen)
        self.places = [view.places for view in views]
        self.members = tuple((view.front, view.classifier) for view in views)
        self.pipelines = [Pipeline(view.front, _Embedding(view.classifier), UNCALIBRATED) for view in views]
        names = [
            view_channels(number, len(each.classifier.classes), len(each.classifier.details))
            for number, each in enumerate(self.pipelines, 1)
        ]
        self.output = Signal(screen.signal.rate, tuple(name for view in names for name in view))
        self.hop = min(view.front.hop for view in views)
        self.warmup = max(each.warmup for each in self.pipelines)

    def open(self) -> "ViewsStream":
        return ViewsStream(self)


class ViewsStream(FrontStream):
    """The count of its own screen's state is that of all samples. The count of each view's is that view's bad run."""

    __slots__ = ("_places", "_streams")

    def __init__(self, front: ViewsFront) -> None:
        super().__init__(front)
        self._places = front.places
        self._streams = [
            Stream(each, each.info("a view", "", 0.5), posteriors=True, details=True, watched=False)
            for each in front.pipelines
        ]

    @property
    def states(self) -> list[State]:
        return [self.screen_state, *(state for stream in self._streams for state in stream.states)]

    def resume(self) -> bool:
        for stream in self._streams:
            stream.front.bad_run = stream.front.screen_state.seen
        return all(stream.resume() for stream in self._streams)

    def push(self, block: Array) -> list[Piece]:
        results = [stream.push(block[:, places]) for stream, places in zip(self._streams, self._places, strict=True)]
        statuses = np.array([each.status for each in results])
        # With no view left, bad signal outranks a gate, which outranks a warm-up: the order of their values.
        kinds = np.where((statuses <= Status.ANOMALY).any(axis=0), Status.KNOWN, statuses.max(axis=0))
        # At the very start the quicker views wait for the rest.
        early = kinds[: max(self.front.warmup - self.screen_state.seen, 0)]
        early[early == Status.KNOWN] = Status.WARMING_UP
        self._count(len(block))
        # An embedding changes only when its score or its posteriors do.
        outcomes = np.nan_to_num(
            np.column_stack(
                [np.column_stack([each.label, each.score, np.asarray(each.posteriors)]) for each in results]
            )
        )
        changed = np.append(True, (outcomes[1:] != outcomes[:-1]).any(axis=1))
        pieces = []
        for start, stop in runs(kinds):
            if kinds[start] != Status.KNOWN:
                pieces.append(self._without_frames(Status(kinds[start]), start, stop, stop - start))
                continue
            changed[start] = True
            at = start + np.flatnonzero(changed[start:stop])
            columns = [
                column[at]
                for each in results
                for column in (each.label >= 0, each.score, np.asarray(each.posteriors), *(each.details or {}).values())
            ]
            pieces.append(
                (None, start, stop, np.nan_to_num(np.column_stack(columns)).astype(np.float32), at - start, 0)
            )
        return pieces

    def lose(self, count: int, last_good: Array | None = None) -> int:
        for stream in self._streams:
            stream.skip(count)
        self._count(count)
        return count

    def _count(self, samples: int) -> None:
        self.screen_state.seen += samples
        for stream in self._streams:
            stream.front.screen_state.seen = stream.front.bad_run
