"""A fitted pipeline: everything about a model that all its streams share."""

from dataclasses import dataclass
from functools import cached_property

from offbeat.calibration import Calibration
from offbeat.pipeline.front import Front
from offbeat.plugin import Classifier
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

    @property
    def warmup(self) -> int:
        """The samples of a fresh stream that come before its first verdict."""
        return self.front.warmup + self.front.samples(self.classifier.warmup, self.front.output)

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
