"""Unlearned gestures on the Myo armband set.

With --development it uses the training visit alone, holding out one repetition: choose options that way.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import astuple
from pathlib import Path

import numpy as np

import offbeat
from benchmarks import datasets
from benchmarks.baselines import MarginLda
from benchmarks.report import publish
from offbeat import Model, Recipe, Recording, Registry, scoring
from offbeat.recipe import read_recipe

LEARNED = ("0", "1", "2", "3", "4")
UNSCORED = 100


def contenders() -> dict[str, Callable[[list[Recording]], Model]]:
    registry = Registry.discover().add(MarginLda)
    emg = read_recipe(registry.recipes["emg"]).model_dump()
    recipes = {
        **{f"`{name}`": {**emg, "model": name} for name in emg["models"]},
        "`mixture` with the paper's posterior rule": {
            **emg,
            "models": {"mixture": {**emg["models"]["mixture"], "rule": "posterior"}},
        },
        "`mixture` on the paper's features, gate off": {
            "stages": [{"name": "envelope"}, {"name": "emg-normalise", "gate": 0}],
            "model": "mixture",
        },
        "baseline: LDA on Hudgins features, margin rejection": {
            "stages": [{"name": "hudgins", "length": 0.4, "hop": 0.025}],
            "model": MarginLda.name,
        },
    }
    return {
        name: lambda recordings, recipe=recipe: offbeat.train(Recipe(**recipe), recordings, registry=registry)
        for name, recipe in recipes.items()
    }


def splits(subject: Path, development: bool) -> list[tuple[list[Recording], list[Recording]]]:
    visit = datasets.armband(subject, "training0")
    if development:
        pairs = [([r for r in visit if r.group != held], [r for r in visit if r.group == held]) for held in "03"]
    else:
        pairs = [(visit, datasets.armband(subject, "Test0") + datasets.armband(subject, "Test1"))]
    return [([each for each in training if each.labels in LEARNED], test) for training, test in pairs]


def measure(model: Model, test: list[Recording]) -> scoring.Rates:
    return scoring.measure((model.predict(each)[UNSCORED:], each.sample_labels()[UNSCORED:]) for each in test)


def main() -> None:
    warnings.simplefilter("ignore", offbeat.OffbeatWarning)
    development = "--development" in sys.argv
    pairs = [pair for subject in datasets.armband_subjects() for pair in splits(subject, development)]
    rows = []
    for name, train in contenders().items():
        rates = np.array([astuple(measure(train(training), test)) for training, test in pairs])
        _, learned, unlearned, false_alarms, auroc = rates.mean(axis=0)
        spread = f"{rates[:, 3].min():.1%} to {rates[:, 3].max():.1%}"
        rows.append([name, f"{auroc:.3f}", f"{learned:.1%}", f"{unlearned:.1%}", f"{false_alarms:.1%}", spread])
    header = ["model", "AUROC", "learned", "unlearned", "false alarms", "false alarms by subject"]
    publish("emg-gestures" + "-development" * development, header, rows)


if __name__ == "__main__":
    main()
