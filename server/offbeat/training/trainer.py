"""`offbeat.train`: fit on everything, then refit on each fold to score what the model has not seen."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from offbeat import assembly
from offbeat.bundle.archive import Bundle
from offbeat.bundle.manifest import HeldOut, Manifest
from offbeat.calibration import UNCALIBRATED, Calibration
from offbeat.model import Model
from offbeat.pipeline.pipeline import Pipeline
from offbeat.pipeline.stream import Stream
from offbeat.plugin import Array
from offbeat.recipe import Plan, Recipe, read_recipe
from offbeat.registry import Registry
from offbeat.training.dataset import Dataset, gather
from offbeat.training.fitting import NoFramesError, fit
from offbeat.training.folds import split
from offbeat_proto import Recording
from offbeat_proto.errors import InputError, OffbeatWarning, PluginError, RecipeError, TrainingError
from offbeat_proto.info import as_false_alarm_rate

Progress: TypeAlias = Callable[[str, int, int | None], None]
"""Called with what is under way, the steps done, and the steps in all once that is known."""

_NEEDED_FALSE_ALARMS = 5
"""A rate is worth little if the held-out data hold fewer independent frames beyond its threshold."""


def train(
    recipe: str | os.PathLike[str] | Recipe,
    recordings: Recording | Iterable[Recording],
    *,
    model: str | None = None,
    false_alarm_rate: float = 0.05,
    seed: int = 0,
    progress: Progress | None = None,
    registry: Registry | None = None,
) -> Model:
    """Trains and calibrates a model. The same recordings and seed give the same model.

    recipe: the name of an installed recipe, or the path of a TOML file.
    model: the classifier, in place of the recipe's default.
    false_alarm_rate: the share of known-class samples to flag, for streams that ask for none of their own.
    """
    false_alarm_rate = as_false_alarm_rate(false_alarm_rate)
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**32):
        raise InputError(f"the seed must be a whole number from 0 to {2**32 - 1}, not {seed!r}")
    registry = registry or Registry.discover()
    report = progress or (lambda *_: None)
    plan = resolve(recipe, model, registry)
    dataset = gather(recordings, plan.training.settle)

    def begin(doing: str, done: int, total: int | None) -> Callable[[str], None]:
        report(doing, done, total)
        return lambda detail: report(f"{doing}: {detail}", done, total)

    # The matrices are small, and BLAS threads only get in each other's way, badly so under a CPU quota.
    with threadpool_limits(1, "blas"):
        front, classifier = fit(plan, dataset, registry, seed, begin("fitting", 0, None))
        _check_classes(dataset.classes, classifier.classes)
        memory = Pipeline(front, classifier, UNCALIBRATED).warmup + 1
        folds = split(dataset, plan.training.folds, memory)
        refit = plan.model_copy(update={"classifier": plan.classifier.model_copy(update=classifier.refit_options())})
        results = []
        for fold in range(folds.count):
            detail = begin(f"calibrating on held-out {folds.method}", fold + 1, folds.count + 1)
            with contextlib.suppress(NoFramesError):
                refitted = fit(refit, dataset, registry, seed, detail, folds.trained_on(fold))
                results += score_held_out(Pipeline(*refitted, UNCALIBRATED), dataset, folds.held_out(fold))
    report("trained", folds.count + 1, folds.count + 1)

    scores = np.concatenate([np.empty(0), *(scores for scores, _, _ in results)])
    if len(scores) < 2:
        raise TrainingError("too little data is left to calibrate on once a part is held out; record more")
    held_out = HeldOut(
        method=folds.method,
        folds=folds.count,
        frames=len(scores),
        independent=max(1, round(len(scores) * min(1, max(1, front.hop) / memory))),
        accuracy=float(np.concatenate([right for _, _, right in results]).mean()),
    )
    _check_enough(held_out, false_alarm_rate)
    manifest = Manifest(
        recipe=assembly.without_folders(plan, registry),
        channels=dataset.signal.channels,
        rate=dataset.signal.rate,
        classes=classifier.classes,
        false_alarm_rate=false_alarm_rate,
        calibration=held_out,
        seed=int(seed),
        libraries={name: version(name) for name in ("offbeat", "numpy", "numba", "scipy", "scikit-learn")},
    )
    parameters = assembly.stored_parameters(front, classifier)
    places = np.array(
        [classifier.classes.index(name) if name in classifier.classes else -1 for name in dataset.classes]
    )
    labels = places[np.concatenate([truth for _, truth, _ in results])]
    parameters["calibration"] = Calibration.from_scores(scores, labels, len(classifier.classes)).parameters()
    # Built from the bundle, as a loaded model is, so that the two cannot differ.
    return Model(Bundle.pack(manifest, parameters), registry)


def resolve(recipe: str | os.PathLike[str] | Recipe, model: str | None, registry: Registry) -> Plan:
    """Finds a recipe and checks all of it that can be checked without data."""
    try:
        if isinstance(recipe, Recipe):
            name, folder = "custom", Path()
        else:
            path = Path(recipe)
            if isinstance(recipe, str) and recipe in registry.recipes:
                path = registry.recipes[recipe]
            elif not (path.suffix or len(path.parts) > 1 or path.is_file()):
                path = registry.recipes[os.fspath(recipe)]
            name, folder, recipe = path.stem, path.parent, read_recipe(path)
        for section in recipe.models:
            # A section for a plugin that is not installed is harmless, unless it is a slip of the pen.
            if section not in registry.classifiers and (model or recipe.model) not in recipe.models:
                registry.classifiers[section]
        return assembly.spell_out(recipe.plan(name, model), registry, folder)
    except PluginError as error:
        raise RecipeError(str(error)) from None


def score_held_out(pipeline: Pipeline, dataset: Dataset, masks: list[Array]) -> list[tuple[Array, Array, Array]]:
    """For each recording in a fold: a score for each held-out frame, its true class, and whether that was found."""
    front, classifier = pipeline.front, pipeline.classifier
    info = pipeline.info("the model", "", 0.5)
    learned = np.array([dataset.classes.index(name) for name in classifier.classes])
    results = []
    for example, held in zip(dataset.examples, masks, strict=True):
        if held.any():
            end = np.flatnonzero(held)[-1] + 1
            # A smoother's verdict is about the sample that came `lag` before it.
            verdicts = Stream(pipeline, info, watched=False).push(example.samples[: end + info.lag])[info.lag :]
            end = len(verdicts)
            truth = example.labels[:end]
            scored = held[:end] & (verdicts.label >= 0) & np.isin(truth, learned)
            at = np.flatnonzero(scored)[:: max(1, round(front.hop))]
            results.append((verdicts.score[at], truth[at], learned[verdicts.label[at]] == truth[at]))
    return results


def _check_classes(given: tuple[str, ...], learned: tuple[str, ...]) -> None:
    if missing := [name for name in given if name not in learned]:
        warnings.warn(
            f"the class {', '.join(map(repr, missing))} was NOT learned, as none of its samples gave a frame: "
            "they are idle, bad signal, or too few for the recipe's window",
            OffbeatWarning,
            stacklevel=3,
        )


def _check_enough(held_out: HeldOut, false_alarm_rate: float) -> None:
    if held_out.independent * false_alarm_rate < _NEEDED_FALSE_ALARMS:
        warnings.warn(
            f"too little data for a false-alarm rate of {false_alarm_rate:g}: about {held_out.independent} "
            f"independent frames were held out, and it takes {_NEEDED_FALSE_ALARMS / false_alarm_rate:.0f}; "
            "the real rate may be far off, so record more or ask for a higher one",
            OffbeatWarning,
            stacklevel=3,
        )
