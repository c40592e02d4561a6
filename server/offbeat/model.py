"""A trained model: a bundle brought to life by its plugins."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from offbeat import assembly
from offbeat.bundle.archive import Bundle
from offbeat.calibration import Calibration
from offbeat.pipeline.front import BLOCK, Front, FrontStream
from offbeat.pipeline.pipeline import Pipeline
from offbeat.pipeline.screen import Screen
from offbeat.pipeline.stream import Stream
from offbeat.plugin import Array, Signal, Stage, State
from offbeat.registry import Registry
from offbeat_proto import Recording, Verdicts
from offbeat_proto.errors import BundleError, OffbeatError, PluginError


class Model:
    """Get one from `offbeat.train` or `offbeat.load`. It never changes, so threads can share it."""

    def __init__(self, bundle: Bundle, registry: Registry, name: str = "the model") -> None:
        self.bundle = bundle
        self._registry = registry
        self.pipeline = _assemble(bundle, registry)
        self.info = self.pipeline.info(name, bundle.digest, bundle.manifest.false_alarm_rate)

    def __repr__(self) -> str:
        return f"<Model {self.info.classifier} of {len(self.classes)} classes, digest {self.digest[:12]}>"

    @property
    def classes(self) -> tuple[str, ...]:
        return self.info.classes

    @property
    def channels(self) -> tuple[str, ...]:
        return self.info.channels

    @property
    def rate(self) -> float:
        return self.info.rate

    @property
    def digest(self) -> str:
        return self.info.digest

    def stream(
        self,
        checkpoint: bytes | None = None,
        *,
        false_alarm_rate: float | None = None,
        posteriors: bool = False,
        details: bool = False,
    ) -> Stream:
        """A fresh stream, or one that goes on from a checkpoint.

        `false_alarm_rate` outranks the checkpoint's, which outranks the model's.
        """
        return Stream(self.pipeline, self.info, checkpoint, false_alarm_rate, posteriors, details)

    def predict(
        self,
        samples: ArrayLike | Recording,
        *,
        false_alarm_rate: float | None = None,
        posteriors: bool = False,
        details: bool = False,
    ) -> Verdicts:
        """The verdicts of one fresh stream. A Recording's rate is checked, and its channels go by name."""
        stream = self.stream(false_alarm_rate=false_alarm_rate, posteriors=posteriors, details=details)
        return stream.push(self.info.arrange(samples))

    def transform(self, samples: ArrayLike | Recording) -> tuple[Array, Array]:
        """The frames that the classifier would get, and the index of the sample that completed each.

        They are the input of the exported ONNX network.
        """
        arranged = self.info.arrange(samples)
        front = FrontStream(self.pipeline.front)
        frames, indices = [np.empty((0, front.front.output.width), np.float32)], [np.empty(0, int)]
        for at in range(0, len(arranged), BLOCK):
            for _, start, _, values, rows, _ in front.push(arranged[at : at + BLOCK]):
                frames.append(values)
                indices.append(at + start + rows[: len(values)])
        return np.concatenate(frames), np.concatenate(indices)

    def warm_up(self) -> None:
        """Compiles or loads every kernel now, so that no stream has to wait for it."""
        stream = self.stream()
        noise = np.random.default_rng(0).standard_normal((256, len(self.channels)), np.float32)
        for _ in range(self.info.warmup // len(noise) + 2):
            stream.push(noise)
        front, classifier = self.pipeline.front, self.pipeline.classifier
        # Noise may be idle or clipped and reach only some of the steps, so each gets some directly.
        for step in (*front.stages, classifier):
            step.step(np.ones((2, step.signal.width), np.float32), State(step.start()))
        classifier.skip(1, State(classifier.start()))
        front.screen.warm_up()

    def copy(self) -> "Model":
        """The same model built anew from its bundle, sharing no plugin object with this one."""
        return Model(self.bundle, self._registry, self.info.name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the bundle atomically, creating its folder if need be."""
        self.bundle.write(Path(path))


def load(path: str | os.PathLike[str], *, registry: Registry | None = None) -> Model:
    """Opens a bundle, and checks it from its digest down to the shape of each array."""
    path = Path(path)
    registry = registry or Registry.discover()
    try:
        return Model(Bundle.read(path), registry, path.name.removesuffix(".offbeat"))
    except PluginError as error:
        raise PluginError(f"cannot load {path}: {error}") from None
    except OffbeatError as error:
        raise BundleError(f"cannot load {path}: {error}") from None


def _assemble(bundle: Bundle, registry: Registry) -> Pipeline:
    manifest, parameters = bundle.manifest, bundle.parameters()
    plan, signal = manifest.recipe, Signal(manifest.rate, manifest.channels)
    screen = Screen(plan.signal, signal)
    stages: list[Stage] = []
    for number, table in enumerate(plan.stages):
        stages.append(assembly.new_stage(table, signal, registry))
        assembly.prepare(stages[-1], parameters[f"stages/{number}"])
        signal = stages[-1].output()
    classifier = assembly.new_classifier(plan.classifier, signal, manifest.classes, registry)
    assembly.prepare(classifier, parameters["classifier"])
    return Pipeline(Front(screen, stages), classifier, Calibration.from_parameters(parameters["calibration"]))
