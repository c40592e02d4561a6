"""A fitted pipeline: everything about a model that all its streams share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from offbeat.calibration import Calibration
from offbeat.pipeline.front import Front
from offbeat.plugin import Array, Classifier, State
from offbeat.plugin.steps import Step
from offbeat_proto import ModelInfo


@dataclass(frozen=True)
class Pipeline:
    front: Front
    classifier: Classifier
    calibration: Calibration

    @cached_property
    def steps(self) -> list[Step]:
        """Every stage and classifier, those of any views included."""
        parts = [*self.front.members, (self.front, self.classifier)]
        return [step for front, classifier in parts for step in (*front.stages, classifier)]

    @cached_property
    def slow(self) -> bool:
        return any(step.slow for step in self.steps)

    @cached_property
    def sources(self) -> tuple[list[str], Array]:
        """The channels that an episode can name, if any, and which features come from each.

        A stage names a feature CHANNEL, CHANNEL:WHAT, or ONE*OTHER:WHAT.
        """
        features, channels = self.front.output.channels, self.front.screen.signal.channels
        if type(self.classifier).explain is Classifier.explain:
            return [], np.empty((0, len(features)), bool)
        groups = np.array(
            [
                [f"{name}:".startswith((f"{channel}:", f"{channel}*")) or f"*{channel}:" in name for name in features]
                for channel in channels
            ]
        )
        used = np.flatnonzero(groups.any(axis=1))
        return [channels[at] for at in used], groups[used]

    @cached_property
    def warmup(self) -> int:
        """The samples of a fresh stream that come before its first verdict."""
        return self.front.warmup + self.front.samples(self.classifier.warmup, self.front.output)

    def threshold(self, false_alarm_rate: float | None) -> float | None:
        """The score above which a sample is flagged: at that rate, or without one by the classifier's own rule."""
        return self.classifier.threshold if false_alarm_rate is None else self.calibration.threshold(false_alarm_rate)

    def culprits(self, frame: Array, state: State) -> tuple[str, ...]:
        """Up to three channels that did most to make a frame strange, and at least a third as much as the worst."""
        names, groups = self.sources
        shares = self.classifier.explain(frame, groups, state) if names else None
        if shares is None:
            return ()
        worst = sorted(zip(shares.tolist(), names, strict=True), reverse=True)[:3]
        return tuple([name for share, name in worst if share >= worst[0][0] / 3])

    def info(self, name: str, digest: str, false_alarm_rate: float) -> ModelInfo:
        signal, classifier = self.front.screen.signal, self.classifier
        return ModelInfo(
            name=name,
            version=1,
            digest=digest,
            classifier=classifier.name,
            channels=signal.channels,
            rate=signal.rate,
            classes=classifier.classes,
            false_alarm_rate=false_alarm_rate if classifier.threshold is None else None,
            warmup=self.warmup,
            lag=self.front.samples(classifier.lag, self.front.output),
            details=classifier.details,
        )
