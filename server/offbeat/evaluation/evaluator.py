"""`offbeat.evaluate`: trains and calibrates on each fold's training part, and streams the rest."""

import json
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal

import numpy as np

from offbeat.evaluation import splits
from offbeat.evaluation.page import render
from offbeat.evaluation.summary import Trial, summarise
from offbeat.model import Model
from offbeat.plugin import Array
from offbeat.recipe import Recipe
from offbeat.registry import Registry
from offbeat.scoring import without_margins
from offbeat.training import Progress, trainer
from offbeat.training.dataset import gather
from offbeat_proto import Recording, Verdicts
from offbeat_proto.errors import InputError, OffbeatWarning, TrainingError, suggest
from offbeat_proto.info import as_false_alarm_rate

FORMAT = 1


@dataclass(frozen=True)
class Evaluation:
    """summary: every figure, as JSON-ready values. trials: by model, each test recording with its verdicts."""

    summary: dict[str, Any]
    trials: dict[str, list[Trial]]

    def to_json(self) -> str:
        return json.dumps(self.summary, indent=1, allow_nan=False) + "\n"

    def to_html(self) -> str:
        """One page that needs no other file, and runs no script."""
        return render(self.summary, self.trials)


def evaluate(
    recipe: str | os.PathLike[str] | Recipe,
    recordings: Recording | Iterable[Recording],
    *,
    models: Sequence[str] = (),
    split: Literal["groups", "blocks"] = "groups",
    folds: int = 5,
    unlearned: Sequence[str] = (),
    leave_one_class_out: bool = False,
    false_alarm_rate: float = 0.05,
    seed: int = 0,
    progress: Progress | None = None,
    registry: Registry | None = None,
) -> Evaluation:
    """Cross-validates one or more classifiers on the same folds and the same scored samples.

    models: in place of the recipe's default.
    unlearned: labels that are never trained on, and so should be flagged.
    leave_one_class_out: repeats it all with each further class unlearned in turn, and pools the results.
    """
    registry, report, rate = (
        registry or Registry.discover(),
        progress or (lambda *_: None),
        as_false_alarm_rate(false_alarm_rate),
    )
    models, unlearned = ([each] if isinstance(each, str) else list(each) for each in (models, unlearned))
    plans = {
        plan.classifier.name: plan for plan in (trainer.resolve(recipe, name, registry) for name in models or [""])
    }
    if split not in ("groups", "blocks") or not (isinstance(folds, int) and 2 <= folds <= 1000):
        raise InputError('the split is "groups" or "blocks", with from 2 to 1000 folds')
    given, labels = _grouped(recordings)
    for name in unlearned:
        if name not in labels:
            raise InputError(f"no sample has the label {name!r}; {suggest(str(name), labels)}")
    learned = [name for name in labels if name not in unlearned]
    if len(learned) < 1 + leave_one_class_out:
        raise InputError("no class would be left to train on; leave fewer out")
    assignment = splits.by_group(given, learned, folds) if split == "groups" else splits.by_block(given, folds)
    numbers = np.unique(np.concatenate(assignment)).tolist()
    rounds = list(product([[name, *unlearned] for name in learned] if leave_one_class_out else [unlearned], numbers))

    trials: dict[str, list[Trial]] = {name: [] for name in plans}
    warmup = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OffbeatWarning)
        for done, ((left_out, fold), name) in enumerate(product(rounds, plans)):
            report(f"{name}, fold {fold + 1}", done, len(rounds) * len(plans))
            pairs = [(each, dealt == fold) for each, dealt in zip(given, assignment, strict=True)]
            training = [part for each, held in pairs for part in splits.training_part(each, held, left_out)]
            try:
                model = trainer.train(recipe, training, model=name, false_alarm_rate=rate, seed=seed, registry=registry)
            except TrainingError as error:
                cure = "; fewer --folds give longer blocks" * (split == "blocks")
                raise TrainingError(f"{name}, without fold {fold + 1}: {error}{cure}") from None
            warmup = max(warmup, model.info.warmup)
            unit = None if split == "groups" else f"block {fold + 1}"
            trials[name] += [_trial(model, each, held, unit) for each, held in pairs if held.any()]
    notes = list({str(each.message).partition(":")[0]: str(each.message) for each in caught}.values())
    for note in notes:
        warnings.warn(note, OffbeatWarning, stacklevel=2)

    settle = round(max(plan.training.settle for plan in plans.values()) * given[0].rate)
    trials = {name: [_with_margins(each, warmup, settle) for each in found] for name, found in trials.items()}
    if not any((each.truth != "").any() for each in next(iter(trials.values()))):
        raise InputError(
            "no sample is left to score once the warm-ups are left out; use fewer --folds, or record for longer"
        )
    summary = {
        "format": FORMAT,
        "recipe": next(iter(plans.values())).name,
        "split": split,
        "folds": len(numbers),
        "groups": len({each.group for each in given}),
        "recordings": len(given),
        "seconds": sum(map(len, given)) / given[0].rate,
        "classes": learned,
        "unlearned": unlearned,
        "leave_one_class_out": leave_one_class_out,
        "false_alarm_rate": rate,
        "seed": int(seed),
        "unscored_seconds": {"at_start": warmup / given[0].rate, "after_change": settle / given[0].rate},
        "warnings": notes,
        "models": {name: summarise(found, learned) for name, found in trials.items()},
    }
    return Evaluation(summary, trials)


def _grouped(recordings: Recording | Iterable[Recording]) -> tuple[list[Recording], tuple[str, ...]]:
    """Checked as training checks them, and each with a group."""
    dataset = gather(recordings, 0)
    names, signal = np.array([*dataset.classes, ""]), dataset.signal
    return [
        Recording(each.samples, signal.rate, names[each.labels], each.group, signal.channels, each.environment)
        for each in dataset.examples
    ], dataset.classes


def _trial(model: Model, recording: Recording, held: Array, unit: str | None) -> Trial:
    """The whole recording is one stream. A smoother's verdicts are moved back onto the samples that they describe."""
    verdicts, lag = model.predict(recording), min(model.info.lag, len(recording))
    if lag:
        episodes = tuple(
            replace(each, start=each.start - lag, end=each.end and each.end - lag) for each in verdicts.episodes
        )
        verdicts = Verdicts.concatenate([verdicts[lag:], Verdicts.lost(model.classes, 0, lag, False, None)])
        verdicts.episodes, held = episodes, held & (np.arange(len(held)) < len(held) - lag)
    # Each fold's model has a scale of its own, so only p-values can be pooled.
    verdicts.score = -np.log10(np.maximum(verdicts.p_value, 1e-37))
    return Trial(recording, verdicts, held, np.empty(0), unit or str(recording.group))


def _with_margins(trial: Trial, warmup: int, settle: int) -> Trial:
    """A block's first verdicts rest on the training samples before it, and are unscored as a recording's are."""
    truth = without_margins(trial.recording.sample_labels(), warmup, settle)
    truth[without_margins(np.where(trial.held, "held", ""), 0, warmup) == ""] = ""
    return replace(trial, truth=truth)
