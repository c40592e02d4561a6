"""Small plugins and helpers for tests."""

import warnings

import numpy as np

import offbeat
from offbeat.plugin import Classifier, Scores, hookimpl


class Centroid(Classifier):
    """The nearest class mean."""

    name = "centroid"

    def fit(self, data):
        frames, labels = data.labelled()
        return {"centres": np.stack([frames[labels == label].mean(axis=0) for label in range(len(self.classes))])}

    def step(self, frames, state):
        distances = np.linalg.norm(frames[:, None] - self.parameters["centres"], axis=2)
        odds = np.exp(distances.min(axis=1, keepdims=True) - distances)
        return odds / odds.sum(axis=1, keepdims=True), distances.min(axis=1)


class Delayed(Centroid):
    """Describes the frame before last, and counts what it saw and missed: all of the contract's options."""

    name = "delayed"
    warmup = lag = 2
    details = ("seen", "missed")

    def start(self):
        return {"last": np.zeros((2, self.signal.width), np.float32), "missed": np.zeros(())}

    def step(self, frames, state):
        rows = np.concatenate([state["last"], frames])
        state["last"][:] = rows[-2:]
        counts = np.column_stack([state.seen + 1 + np.arange(len(frames)), np.full(len(frames), state["missed"])])
        return Scores(*super().step(rows[:-2], state), counts)

    def skip(self, count, state):
        state["missed"] += count


@hookimpl
def offbeat_classifiers():
    return [Centroid]


def train(recordings, model="mixture", stages=(), signal=None, plugins=(), rate=0.05, **options):
    """Without a recipe file, and without the warning about little data."""
    recipe = offbeat.Recipe(stages=stages, signal=signal or {}, models={model: options})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", offbeat.OffbeatWarning)
        registry = offbeat.Registry.discover().add(*plugins)
        return offbeat.train(recipe, recordings, false_alarm_rate=rate, registry=registry)


def push_all(stream, samples, cuts):
    return offbeat.Verdicts.concatenate([stream.push(chunk) for chunk in np.split(samples, sorted(cuts))])


def assert_identical(found, expected):
    """Bit for bit."""
    assert (found.classes, found.offset) == (expected.classes, expected.offset)
    for name in ("status", "label", "score", "p_value", "posteriors", "details"):
        np.testing.assert_equal(getattr(found, name), getattr(expected, name), err_msg=name)
