"""One live stream through a pipeline."""

import numpy as np
from numpy.typing import ArrayLike

from offbeat.pipeline import checkpoint as checkpoints
from offbeat.pipeline.decide import POSTERIORS, STATUS, decide
from offbeat.pipeline.front import BLOCK
from offbeat.pipeline.pipeline import Pipeline
from offbeat.plugin import Array, Scores, State
from offbeat_proto import ModelInfo, Status, Verdicts
from offbeat_proto.arrays import as_samples
from offbeat_proto.errors import CheckpointError, PluginError
from offbeat_proto.info import as_false_alarm_rate, as_gap

_UINT8, _INT32, _FLOAT32 = np.dtype(np.uint8), np.dtype(np.int32), np.dtype(np.float32)


class Stream:
    """Classifies samples as they come. Get one from `Model.stream`, and use it from one thread at a time."""

    def __init__(
        self,
        pipeline: Pipeline,
        model: ModelInfo,
        checkpoint: bytes | None = None,
        false_alarm_rate: float | None = None,
        posteriors: bool = False,
        details: bool = False,
    ) -> None:
        self.model = model
        self.offset = 0
        """How many samples the stream has had, those before its checkpoint included."""
        self._asked = None if false_alarm_rate is None else as_false_alarm_rate(false_alarm_rate)
        self._with_posteriors, self._with_details = posteriors, details
        self._classifier = pipeline.classifier
        self.slow = any(step.slow for step in pipeline.steps)
        self._table = pipeline.calibration.table
        self.front = pipeline.front.open()
        self._state = State(pipeline.classifier.start())
        self._width, self._classes = len(model.channels), len(model.classes)
        outcome = State({"held": np.zeros(POSTERIORS + self._classes + len(model.details), np.float32)})
        self._held = outcome["held"]
        self._held[STATUS] = Status.WARMING_UP
        self.states = [*self.front.states, self._state, outcome]
        if checkpoint is not None:
            self._restore(checkpoint)
        self._rate = self.false_alarm_rate or 0.0
        self._threshold = float(pipeline.classifier.threshold or 0.0)

    @property
    def false_alarm_rate(self) -> float | None:
        """The rate in force; None if the classifier's own rule decides."""
        return self._asked or self.model.false_alarm_rate

    def push(self, samples: ArrayLike) -> Verdicts:
        """One verdict for each of the next samples, (samples, channels). A refused chunk changes nothing."""
        samples = as_samples(samples, self._width)
        count, width = samples.shape
        if width != self._width:
            raise self.model.mismatch(f"the chunk at sample {self.offset} has {width}")
        if count > BLOCK:
            return Verdicts.concatenate([self.push(samples[at : at + BLOCK]) for at in range(0, count, BLOCK)])
        verdicts = Verdicts(
            self.model.classes,
            np.empty(count, _UINT8),
            np.empty(count, _INT32),
            np.empty(count, _FLOAT32),
            np.empty(count, _FLOAT32),
            self.offset,
        )
        wanted = self._with_posteriors or self._with_details
        extras = np.empty((count, len(self._held) - POSTERIORS), _FLOAT32) if wanted else None
        for status, start, stop, frames, rows, missed in self.front.push(samples) if count else ():
            part = verdicts if stop - start == count else verdicts[start:stop]
            if status is not None:
                self._miss(status, missed)
            self._classify(frames, rows, part, None if extras is None else extras[start:stop])
            if status is Status.BAD_SIGNAL:
                self._held[STATUS] = Status.WARMING_UP
        if extras is not None:
            self._attach(extras, verdicts)
        self.offset += count
        return verdicts

    def skip(self, count: int) -> Verdicts:
        """Declares that `count` samples were lost. It equals pushing as many rows of NaN, at no cost."""
        count = as_gap(count)
        if count:
            self._miss(Status.WARMING_UP, self.front.lose(count))
        self.offset += count
        details = self.model.details if self._with_details else None
        return Verdicts.lost(self.model.classes, self.offset - count, count, self._with_posteriors, details)

    def checkpoint(self) -> bytes:
        """All that `Model.stream` needs to go on from here. It may hold recent samples."""
        position = checkpoints.Position(self._asked, self.offset, self.front.bad_run)
        return checkpoints.write(self.model.digest, position, self.states)

    def resume(self) -> bool:
        """Called once a checkpoint has filled `states`. Whether a stream could have reached them."""
        known = self._held[STATUS] in set(Status) - {Status.ANOMALY}
        return known and self.front.resume() and self._classifier.accepts(self._state)

    def _restore(self, checkpoint: bytes) -> None:
        asked, self.offset, self.front.bad_run = checkpoints.read(checkpoint, self.model, self.states)
        self._asked = self._asked or asked
        if not self.resume():
            raise CheckpointError("the checkpoint is corrupt: it holds a state that no stream can reach")

    def _miss(self, status: Status, frames: int) -> None:
        self._held[STATUS] = status
        if frames:
            self._classifier.skip(frames, self._state)

    def _classify(self, frames: Array, rows: Array, out: Verdicts, extras: Array | None) -> None:
        """Fills `out`, and `extras` with the posteriors and details side by side."""
        classifier, state, held, count = self._classifier, self._state, self._held, len(frames)
        details = None
        if count:
            scores = classifier.step(frames, state)
            posteriors = np.ascontiguousarray(scores[0], _FLOAT32)
            novelty = np.ascontiguousarray(scores[1], _FLOAT32)
            if posteriors.shape != (count, self._classes) or novelty.shape != (count,):
                raise PluginError(
                    f"the classifier {classifier.name} gave shapes {posteriors.shape} and {novelty.shape} "
                    f"for {count} frames of {self._classes} classes"
                )
            if classifier.details:
                details = np.asarray(Scores(*scores).details, _FLOAT32)
                if details.shape != (count, len(classifier.details)):
                    raise PluginError(f"the classifier {classifier.name} gave details of shape {details.shape}")
            unsettled = classifier.warmup - state.seen
            state.seen += count
            if unsettled > 0:
                posteriors, novelty, rows = posteriors[unsettled:], novelty[unsettled:], rows[unsettled:]
                details = None if details is None else details[unsettled:]
        else:
            posteriors, novelty = np.empty((0, self._classes), _FLOAT32), np.empty(0, _FLOAT32)
        if extras is not None:
            latest = np.searchsorted(rows[: len(novelty)], np.arange(len(out)), side="right")
            fresh = posteriors if details is None else np.hstack([posteriors, details])
            extras[:] = np.vstack([held[POSTERIORS:], fresh])[latest] if len(fresh) else held[POSTERIORS:]
        if details is not None and len(details):
            held[POSTERIORS + self._classes :] = (
                details[-1] if np.isfinite(details[-1].sum()) else np.nan_to_num(details[-1])
            )
        decide(
            posteriors,
            novelty,
            rows,
            held,
            self._table,
            self._rate,
            self._threshold,
            out.status,
            out.label,
            out.score,
            out.p_value,
        )

    def _attach(self, extras: Array, verdicts: Verdicts) -> None:
        extras[verdicts.label < 0] = np.nan
        if self._with_posteriors:
            verdicts.posteriors = np.ascontiguousarray(extras[:, : self._classes])
        if self._with_details:
            verdicts.details = dict(zip(self.model.details, extras[:, self._classes :].T, strict=True))
