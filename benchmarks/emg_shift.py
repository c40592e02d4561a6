"""Gestures after the armband has been turned, with and without a calibration.

With --development it runs on the even-numbered subjects alone: choose options that way.
"""

import sys
import warnings

import numpy as np

import offbeat
from benchmarks import datasets
from benchmarks.report import publish
from offbeat import scoring
from offbeat.errors import CalibrationError

UNSCORED = 100
CONTENDERS = {
    "`mixture`, no calibration": ("emg", ""),
    "`environment-bayes`, no calibration": ("emg-shift", ""),
    "`environment-bayes`, one gesture": ("emg-shift", "4"),
    "`environment-bayes`, one repetition of each": ("emg-shift", "01234"),
}


def trial(model: offbeat.Model, subject: int, block: str, calibrated: str) -> list[float]:
    """Accuracy, the share flagged, and how many calibrations were refused. Each test file is a fresh stream."""
    stream, refused, results = model.stream(), 0, []
    for recording in datasets.shifted(subject, block, [0]):
        try:
            if recording.labels in calibrated:
                stream.calibrate(recording, recording.labels)
        except CalibrationError:
            refused += 1
    for recording in datasets.shifted(subject, block, [1]):
        verdicts = model.stream(profile=stream.profile()).push(recording.samples)
        results.append((verdicts[UNSCORED:], recording.sample_labels()[UNSCORED:]))
    rates = scoring.measure(results)
    return [rates.accuracy, rates.false_alarms, refused]


def main() -> None:
    warnings.simplefilter("ignore")
    development = "--development" in sys.argv
    subjects, figures = range(0, 10, 1 + development), {title: [] for title in CONTENDERS}
    for subject in subjects:
        training = datasets.shifted(subject, "training", range(5))
        models = {name: offbeat.train(name, training) for name in ("emg", "emg-shift")}
        for title, (name, calibrated) in CONTENDERS.items():
            figures[title].append([trial(models[name], subject, f"trial_{at}", calibrated) for at in range(1, 5)])
    rows = []
    for title, each in figures.items():
        (accuracy, flagged, refused), given = np.transpose(each, (2, 0, 1)), len(CONTENDERS[title][1])
        shares = accuracy.mean(), np.nan if development else accuracy[1::2].mean(), flagged.mean()
        rows.append(
            [
                title,
                *(f"{share:.1%}" for share in shares),
                f"{refused.sum():.0f} of {given * refused.size}" * bool(given),
            ]
        )
    header = ["model", "accuracy", "the same, odd-numbered subjects", "flagged", "calibrations refused"]
    publish("emg-shift" + "-development" * development, header, rows)


if __name__ == "__main__":
    main()
