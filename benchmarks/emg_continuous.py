"""Unlearned gestures in continuous EMG, on a later recording than those trained on.

With --development it trains on recording 1 and tests on 2, and the reverse: choose options that way.
"""

import sys
import warnings

import numpy as np

import offbeat
from benchmarks import datasets
from benchmarks.report import publish
from offbeat import Model, Recording, scoring

MODELS = ("mixture", "hmm", "hsmm")
BEFORE, AFTER = 100, 200


def scored_labels(recording: Recording) -> np.ndarray:
    """Without each file's first second, and the half second before and the second after each change."""
    labels = recording.sample_labels().copy()
    for change in [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1)]:
        labels[max(change - BEFORE, 0) : change + AFTER] = ""
    return labels


def measure(model: Model, test: list[Recording]) -> list[float]:
    """AUROC, learned (the mean over classes), unlearned, false alarms, and false episodes a minute of known signal."""
    results = [(model.predict(each), scored_labels(each)) for each in test]
    rates = scoring.measure(results)
    by_class = [
        scoring.measure((verdicts, np.where(truth == name, truth, "")) for verdicts, truth in results).learned
        for name in model.classes
    ]
    known = [np.isin(truth, model.classes) for _, truth in results]
    episodes = sum(
        scoring.count_episodes(verdicts.anomaly & mask) for (verdicts, _), mask in zip(results, known, strict=True)
    )
    minutes = sum(mask.sum() for mask in known) / model.rate / 60
    return [rates.auroc, np.mean(by_class), rates.unlearned, rates.false_alarms, episodes / minutes]


def splits(development: bool) -> list[tuple[list[Recording], list[Recording]]]:
    plans = [((1,), 2), ((2,), 1)] if development else [((1, 2), 3)]
    return [
        ([each for session in trained for each in datasets.readings(who, session)[:5]], datasets.readings(who, tested))
        for who in datasets.readings_participants()
        for trained, tested in plans
    ]


def main() -> None:
    warnings.simplefilter("ignore", offbeat.OffbeatWarning)
    development = "--development" in sys.argv
    pairs, rows = splits(development), []
    for name in MODELS:
        results = [measure(offbeat.train("emg", training, model=name), test) for training, test in pairs]
        auroc, *shares, episodes = np.mean(results, axis=0)
        rows.append([f"`{name}`", f"{auroc:.3f}", *(f"{share:.1%}" for share in shares), f"{episodes:.1f}"])
    header = ["model", "AUROC", "learned", "unlearned", "false alarms", "false episodes a minute"]
    publish("emg-continuous" + "-development" * development, header, rows)


if __name__ == "__main__":
    main()
