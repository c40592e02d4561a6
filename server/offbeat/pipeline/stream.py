"""One live stream through a pipeline."""

import numpy as np
from numpy.typing import ArrayLike

from offbeat.pipeline import adapt, watch
from offbeat.pipeline import checkpoint as checkpoints
from offbeat.pipeline.decide import EPISODES, PACE, POSTERIORS, STATUS, decide, new_tally
from offbeat.pipeline.front import BLOCK, EVERY_ROW
from offbeat.pipeline.pipeline import Pipeline
from offbeat.plugin import Array, State
from offbeat_proto import Adaptation, Episode, ModelInfo, Recording, Status, Verdicts
from offbeat_proto.arrays import as_samples
from offbeat_proto.errors import PluginError
from offbeat_proto.info import as_false_alarm_rate, as_gap, as_min_episode

_UINT8, _INT32, _FLOAT32 = np.dtype(np.uint8), np.dtype(np.int32), np.dtype(np.float32)
_BAD_SIGNAL = Status.BAD_SIGNAL
_NO_DETAILS = np.empty((0, 0), _FLOAT32)

_EPISODE_SECONDS, _EPISODE_FRAMES = 0.25, 3
_DRIFT_SECONDS, _DRIFT_WINDOWS = 60, 30


class Stream:
    """Classifies samples as they come. Get one from `Model.stream`, and use it from one thread at a time."""

    def __init__(
        self,
        pipeline: Pipeline,
        model: ModelInfo,
        false_alarm_rate: float | None = None,
        posteriors: bool = False,
        details: bool = False,
        min_episode: float | None = None,
        watched: bool = True,
    ) -> None:
        self.model = model
        self.offset = 0
        """How many samples the stream has had, those before its checkpoint included."""
        self.drift = False
        """Whether its scores have long been higher than the calibration expects."""
        self.restarted = False
        """Whether it was opened on another model's checkpoint, and so began afresh."""
        self.with_posteriors, self.with_details = posteriors, details
        self._asked = None if false_alarm_rate is None else as_false_alarm_rate(false_alarm_rate)
        self._span = None if min_episode is None else max(1, round(as_min_episode(min_episode) * model.rate))
        self._pipeline, self._classifier, self._table = pipeline, pipeline.classifier, pipeline.calibration.table
        self.slow = pipeline.slow
        self.front = pipeline.front.open()
        self._state = State(pipeline.classifier.start())
        self._width, self._classes = len(model.channels), len(model.classes)
        self.tally = new_tally(self._classes)
        """Counts of its verdicts. A server puts one here that its streams share."""
        span = self._span or round(max(_EPISODE_SECONDS * model.rate, _EPISODE_FRAMES * max(pipeline.front.hop, 1)))
        own = State(
            {
                "held": np.zeros(POSTERIORS + self._classes + len(model.details), np.float32),
                "watch": watch.fresh(span * watched, pipeline.front.output.width * bool(pipeline.sources[0])),
            }
        )
        self._held, self._watch, self._in_episode = own["held"], own["watch"], False
        self._held[STATUS] = Status.WARMING_UP
        self._evidence = State(adapt.fresh_evidence(self._classes))
        self.states = [*self.front.states, self._state, self._evidence, own]
        self._set_rules()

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
            None,
            None,
            (),
            self.drift,
        )
        wanted = self.with_posteriors or self.with_details
        extras = np.empty((count, len(self._held) - POSTERIORS), _FLOAT32) if wanted else None
        for status, start, stop, frames, rows, missed in self.front.push(samples) if count else ():
            part = verdicts if stop - start == count else verdicts[start:stop]
            if status is not None:
                self._miss(status, missed)
            self._classify(frames, rows, part, None if extras is None else extras[start:stop])
            if part is not verdicts:
                verdicts.episodes, verdicts.drift = verdicts.episodes + part.episodes, self.drift
            if status is _BAD_SIGNAL:
                self._held[STATUS] = Status.WARMING_UP
        if extras is not None:
            self._attach(extras, verdicts)
        self.offset += count
        return verdicts

    def skip(self, count: int) -> Verdicts:
        """Declares that `count` samples were lost. It equals pushing as many rows of NaN, at no cost."""
        count = as_gap(count)
        details = self.model.details if self.with_details else None
        verdicts = Verdicts.lost(self.model.classes, self.offset, count, self.with_posteriors, details)
        self.offset += count
        if count:
            self._miss(Status.WARMING_UP, self.front.lose(count))
            self.tally[Status.BAD_SIGNAL] += count
            if not self._in_episode or self.offset - self._watch[watch.END] >= self._watch[watch.SPAN]:
                self._watch[watch.PHASE] = watch.QUIET
        self._report(verdicts)
        return verdicts

    def calibrate(self, samples: ArrayLike | Recording, label: str) -> Adaptation:
        """Fits this stream, and no other, to a few seconds of a known class. They do not count as its samples.

        It raises CalibrationError, and changes nothing, if they are too few, bad, or plainly of another class.
        """
        arranged = self.model.arrange(samples, "the calibration")
        plain = Stream(self._pipeline, self.model, watched=False)
        lesson = adapt.check(self._pipeline, self.model, arranged, label, plain.push)
        adaptation = adapt.learn(self._pipeline, lesson, self._state, self._evidence)
        self._watch[watch.MEAN_P], self._watch[watch.DRIFTING], self.drift = 0.5, False, False
        self._set_rules()
        return adaptation

    def profile(self) -> bytes:
        """What its calibrations have changed, for `Model.stream` on the same person's next visit."""
        return checkpoints.write(self.model.digest, checkpoints.Position(None, 0, 0), self._lasting(), "profile")

    def checkpoint(self) -> bytes:
        """All that `Model.stream` needs to go on from here. It may hold recent samples."""
        position = checkpoints.Position(self._asked, self.offset, self.front.bad_run)
        return checkpoints.write(self.model.digest, position, self.states)

    # The next four are for `Model`, and for a stream that has had no samples.

    def restore(self, checkpoint: bytes, restart: bool) -> None:
        digest, (asked, self.offset, bad_run) = checkpoints.header(checkpoint)
        self._asked, self.restarted = self._asked or asked, restart and digest != self.model.digest
        if not self.restarted:
            checkpoints.read(checkpoint, digest, self.model, self.states)
            self.front.bad_run = bad_run
            if not self.resume():
                raise checkpoints.unreachable("checkpoint")
            self._watch[watch.SPAN] = self._span or self._watch[watch.SPAN]
            self.drift = bool(self._watch[watch.DRIFTING])
            self._in_episode = bool(self._watch[watch.PHASE] == watch.CONFIRMED)
        self._set_rules()

    def wear(self, profile: bytes) -> None:
        digest, _ = checkpoints.header(profile, "profile")
        checkpoints.read(profile, digest, self.model, self._lasting(), "profile")
        if not self.resume():
            raise checkpoints.unreachable("profile")
        self._set_rules()

    def resume(self) -> bool:
        """Called once a checkpoint has filled `states`. Whether a stream could have reached them."""
        return (
            self._held[STATUS] in set(Status) - {Status.ANOMALY}
            and watch.reachable(self._watch, self.offset, self._classes)
            and bool((self._evidence["frames"] >= 0).all() and (np.abs(self._evidence["excess"]) < 1e38).all())
            and self.front.resume()
            and self._classifier.accepts(self._state)
        )

    def warm_up(self) -> None:
        """Loads the kernels that otherwise run only once an episode begins."""
        self._pipeline.culprits(self._watch[watch.PEAK_FRAME :], self._state)
        self._follow(np.empty((0, 0), _FLOAT32), EVERY_ROW, self.push(np.empty((0, self._width), _FLOAT32)), 0)

    def _lasting(self) -> list[State]:
        """These share their arrays with the stream."""
        classifier = State({})
        classifier.update({name: self._state[name] for name in self._classifier.lasting})
        return [classifier, self._evidence]

    def _set_rules(self) -> None:
        memory = max(_DRIFT_SECONDS * self.model.rate, _DRIFT_WINDOWS * (self.model.warmup + 1))
        limits = self.false_alarm_rate or 0.0, self._classifier.threshold or 0.0
        self._rules = np.array([*limits, 1 / memory, adapt.shift(self._evidence)], np.float64)

    def _miss(self, status: Status, frames: int) -> None:
        self._held[STATUS] = status
        if frames:
            self._classifier.skip(frames, self._state)

    def _classify(self, frames: Array, rows: Array, out: Verdicts, extras: Array | None) -> None:
        """Fills `out`, and `extras` with the posteriors and details side by side."""
        classifier, state, held, count = self._classifier, self._state, self._held, len(frames)
        details = _NO_DETAILS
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
                details = np.ascontiguousarray(scores[2] if len(scores) > 2 else None, _FLOAT32)
                if details.shape != (count, len(classifier.details)):
                    raise PluginError(f"the classifier {classifier.name} gave details of shape {details.shape}")
            unsettled = classifier.warmup - state.seen
            state.seen += count
            if unsettled > 0:
                frames, posteriors, novelty, details, rows = (
                    each[unsettled:] for each in (frames, posteriors, novelty, details, rows)
                )
        else:
            posteriors, novelty = np.empty((0, self._classes), _FLOAT32), np.empty(0, _FLOAT32)
        if extras is not None:
            latest = np.searchsorted(rows[: len(novelty)], np.arange(len(out)), side="right")
            fresh = np.hstack([posteriors, details]) if len(details) else posteriors
            extras[:] = np.vstack([held[POSTERIORS:], fresh])[latest] if len(fresh) else held[POSTERIORS:]
        at = decide(
            frames,
            posteriors,
            novelty,
            details,
            rows,
            held,
            self._table,
            self._rules,
            self._watch,
            self.tally,
            out.offset,
            out.status,
            out.label,
            out.score,
            out.p_value,
        )
        while at:
            self._report(out)
            at = self._follow(frames, rows, out, at)

    def _follow(self, frames: Array, rows: Array, out: Verdicts, begin: int) -> int:
        arrays = out.status, out.label, out.score, out.p_value
        return watch.follow(frames, rows, *arrays, self._watch, self._rules[PACE], out.offset, begin)

    def _report(self, out: Verdicts) -> None:
        """Passes on whatever has changed in the watch."""
        values = self._watch[: watch.PEAK_FRAME].tolist()
        out.drift = self.drift = bool(values[watch.DRIFTING])
        if (values[watch.PHASE] == watch.CONFIRMED) != self._in_episode:
            self._in_episode = not self._in_episode
            self.tally[EPISODES] += float(self._in_episode)
            start, end, peak, score, label = values[watch.START : watch.PEAK_LABEL + 1]
            ended, nearest = None if self._in_episode else int(end), self.model.classes[int(label)]
            channels = self._pipeline.culprits(self._watch[watch.PEAK_FRAME :], self._state)
            out.episodes += (Episode(int(start), ended, int(peak), score, nearest, channels),)

    def _attach(self, extras: Array, verdicts: Verdicts) -> None:
        extras[verdicts.label < 0] = np.nan
        if self.with_posteriors:
            verdicts.posteriors = np.ascontiguousarray(extras[:, : self._classes])
        if self.with_details:
            verdicts.details = dict(zip(self.model.details, extras[:, self._classes :].T, strict=True))
