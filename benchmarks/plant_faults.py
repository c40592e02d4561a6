"""Faults of a water pump, by the protocol of SKAB's leaderboard.

With --development it touches no test row: it trains on one file's first 400 rows and scores the next file's,
as they are and with a made-up shift in one channel. Choose options that way.
"""

import sys
import warnings

import numpy as np

import offbeat
from benchmarks import datasets
from benchmarks.report import publish
from offbeat import Recipe, Recording, Status, scoring

TRAINING_ROWS = 400
HEADLINE_RATE = 0.001
BASELINE = Recipe(models={"mixture": {"components": 1, "steps": 0}})


def leaderboard() -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each file: the rows to train on, those to stream, and the truth of the last of these."""
    tables = [datasets.skab(path) for path in sorted(datasets.folder("skab").glob("[ov]*/*.csv"))]
    return [(each[:TRAINING_ROWS, :8], each[:, :8], each[TRAINING_ROWS:, 8] > 0) for each in tables]


def development() -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    random, cases = np.random.default_rng(0), []
    for name, number in [*(("valve1", at) for at in range(15)), *(("valve2", at) for at in range(3))]:
        earlier, later = (datasets.skab(f"{name}/{at}.csv")[:TRAINING_ROWS, :8] for at in (number, number + 1))
        shift = np.eye(8)[random.choice([0, 1, 7])] * earlier.std(axis=0) * random.choice([-10, -4, -2, 2, 4, 10])
        cases += [(earlier, later, np.zeros(340, bool)), (earlier, later + shift, np.ones(340, bool))]
    return cases


def row(name: str, results: list[scoring.Result]) -> list[str]:
    rates, counts = scoring.measure(results), scoring.confusion(results, ["normal"])
    f1 = 2 * counts[1, 1] / (counts[:, 1].sum() + counts[1].sum())
    return [name, f"{f1:.3f}", f"{rates.false_alarms:.1%}", f"{1 - rates.unlearned:.1%}"]


def main() -> None:
    warnings.simplefilter("ignore", offbeat.OffbeatWarning)
    developing = "--development" in sys.argv
    cases = development() if developing else leaderboard()
    rows = []
    for name, recipe, model, rates in [
        ("`process`", "process", None, (HEADLINE_RATE, 0.05, 0.01, 0.0001)),
        ("`process` with `hmm`", "process", "hmm", (HEADLINE_RATE,)),
        ("baseline: one Gaussian on raw rows", BASELINE, None, (HEADLINE_RATE,)),
    ]:
        models = [offbeat.train(recipe, Recording(training, 1), model=model) for training, _, _ in cases]
        for rate in rates:
            results = [
                (each.predict(stream, false_alarm_rate=rate)[-len(faulty) :], np.where(faulty, "fault", "normal"))
                for each, (_, stream, faulty) in zip(models, cases, strict=True)
            ]
            rows.append(row(f"{name}, {100 * rate:g}% asked", results))
    for verdicts, _ in results:
        verdicts.status[:] = Status.ANOMALY
    rows.append(row("flagging every row", results))
    publish("plant-faults" + "-development" * developing, ["model", "F1", "false alarms", "missed"], rows)


if __name__ == "__main__":
    main()
