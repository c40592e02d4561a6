"""Fits a plan's steps in turn, each on what the streaming code makes of the recordings before it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from offbeat import assembly
from offbeat.pipeline.front import Front, runs, stretches
from offbeat.pipeline.screen import Screen
from offbeat.pipeline.views import View, ViewsFront
from offbeat.plugin import UNLABELLED, Array, Classifier, Parameters, Segment, TrainingData
from offbeat.plugin.steps import Step
from offbeat.recipe import Plan
from offbeat.registry import Registry
from offbeat.training.dataset import Dataset
from offbeat_proto.errors import PluginError, TrainingError


class NoFramesError(TrainingError):
    """No labelled sample led to a frame."""


def fit(
    plan: Plan,
    dataset: Dataset,
    registry: Registry,
    seed: int,
    report: Callable[[str], None],
    masks: Sequence[Array] | None = None,
) -> tuple[Front, Classifier]:
    """Learns from the samples where `masks` is true, or from all.

    The classifier gets only the classes that have frames, so its list can be shorter than the dataset's.
    """
    front = Front(Screen(plan.signal, dataset.signal))
    views = []
    for number, view in enumerate(plan.views):
        places = view.places(dataset.signal.channels)
        # Each view has a seed of its own, so that two alike still differ.
        steps = fit(plan.of_view(view), dataset.select(places), registry, (seed + number) % 2**32, report, masks)
        views.append(View(places, *steps))
    front = ViewsFront(front.screen, views) if views else front
    for table in plan.stages:
        stage = assembly.new_stage(table, front.output, registry)
        adopt(stage, stage.fit(TrainingData(partial(segments, front, dataset, masks), dataset.classes, seed, report)))
        front = Front(front.screen, [*front.stages, stage])

    found = segments(front, dataset, masks)
    present = np.setdiff1d(np.concatenate([each.labels for each in found]), [UNLABELLED])
    # The extra last entry is where UNLABELLED, being -1, looks itself up.
    renumbered = np.full(len(dataset.classes) + 1, UNLABELLED, np.int32)
    renumbered[present] = np.arange(len(present))
    found = [replace(each, labels=renumbered[each.labels]) for each in found]
    classes = tuple(dataset.classes[label] for label in present)
    for view_front, member in front.members:
        if member.classes != classes or member.lag:
            fault = "has a lag" if member.lag else f"has frames of {member.classes}, and they together of {classes}"
            raise TrainingError(
                f"the views do not fit together: {member.name} on {view_front.screen.signal.width} channels {fault}"
            )
    classifier = assembly.new_classifier(plan.classifier, front.output, classes, registry)
    adopt(classifier, classifier.fit(TrainingData(lambda: found, classes, seed, report)))
    return front, classifier


def adopt(step: Step, learned: Mapping[str, Array]) -> None:
    """Checks what a step has learned, and makes it its parameters."""
    parameters = Parameters()
    for name, value in learned.items():
        array = parameters[name] = np.array(value, order="C")
        if array.dtype.kind not in "biuf" or not name.replace(".", "_").isidentifier():
            raise PluginError(f"{step.name} must learn numeric arrays with plain names, which {name!r} is not")
        if np.isnan(array).any():
            raise TrainingError(f"training {step.name} gave NaN in {name!r}")
        array.flags.writeable = False
    assembly.prepare(step, parameters)


def segments(front: Front, dataset: Dataset, masks: Sequence[Array] | None) -> list[Segment]:
    found = []
    for number, example in enumerate(dataset.examples):
        mask = np.ones(len(example.samples), bool) if masks is None else masks[number]
        if not mask.any():
            continue
        for frames, at in stretches(front, example.samples):
            found += [
                Segment(frames[start:stop], example.labels[at[start:stop]], example.group, example.environment)
                for start, stop in runs(mask[at])
                if mask[at[start]]
            ]
    if not any((each.labels != UNLABELLED).any() for each in found):
        longest = max(len(each.samples) for each in dataset.examples) / dataset.signal.rate
        needed = (front.warmup + 1) / dataset.signal.rate
        raise NoFramesError(
            f"the recordings are too short: the longest has {longest:.3g} s, and the recipe needs {needed:.3g} s "
            "for its first frame; check the rate, or shorten the window"
            if longest < needed
            else "no labelled sample is left to train on: all are bad signal (NaN, flat or clipped), "
            "idle, or too soon after the start or a change of label"
        )
    return found
