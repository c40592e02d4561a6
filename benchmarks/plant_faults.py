"""Faults of a water pump, by the protocol of SKAB's leaderboard.

With --development it touches no test row. It trains on 400 rows of the fault-free file and scores the next 700, or on
one file's first 400 rows and scores the next file's, with made-up faults. Choose options that way.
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


Case = tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]
"""The rows to train on, and streams, each with the truth of its last rows."""


def leaderboard() -> list[Case]:
    tables = [datasets.skab(path) for path in sorted(datasets.folder("skab").glob("[ov]*/*.csv"))]
    return [(each[:TRAINING_ROWS, :8], [(each[:, :8], each[TRAINING_ROWS:, 8] > 0)]) for each in tables]


def development() -> list[Case]:
    random, free = np.random.default_rng(0), datasets.skab("anomaly-free/anomaly-free.csv")
    splits = [(free[at : at + TRAINING_ROWS], free[at : at + 1100], 700) for at in range(0, 8300, 480)]
    for name, number in [*(("valve1", at) for at in range(15)), *(("valve2", at) for at in range(3))]:
        earlier, later = (datasets.skab(f"{name}/{at}.csv")[:TRAINING_ROWS, :8] for at in (number, number + 1))
        splits.append((earlier, later, 340))
    return [(training, [with_fault(rows, scored, random) for _ in range(6)]) for training, rows, scored in splits]


def with_fault(rows: np.ndarray, scored: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The middle half of the scored rows gets a shift of 1 to 10 deviations that comes and goes over 20 s: in the
    flow, in both vibrations, or in the fluid's temperature, about as often as the set's description has each."""
    faulty = np.abs(np.arange(len(rows)) - len(rows) + scored / 2) < scored / 4
    channels = np.eye(8)[[[7], [0, 1], [5]][random.choice(3, p=[0.75, 0.2, 0.05])]].sum(axis=0)
    course = np.convolve(faulty, np.full(20, 1 / 20))[: len(rows), None]
    return rows + course * channels * rows[:TRAINING_ROWS].std(axis=0) * 10 ** random.random(), faulty[-scored:]


def run(models: list[offbeat.Model], cases: list[Case], rate: float) -> list[scoring.Result]:
    return [
        (model.predict(rows, false_alarm_rate=rate)[-len(faulty) :], np.where(faulty, "fault", "normal"))
        for model, (_, streams) in zip(models, cases, strict=True)
        for rows, faulty in streams
    ]


def row(name: str, results: list[scoring.Result]) -> list[str]:
    rates, counts = scoring.measure(results), scoring.confusion(results, ["normal"])
    f1 = 2 * counts[1, 1] / (counts[:, 1].sum() + counts[1].sum())
    early = scoring.measure((verdicts, np.where((truth == "fault").cumsum(), "", truth)) for verdicts, truth in results)
    shares = rates.false_alarms, early.false_alarms, 1 - rates.unlearned
    return [name, f"{f1:.3f}", *(f"{share:.1%}" for share in shares)]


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
        models = [offbeat.train(recipe, Recording(training, 1), model=model) for training, _ in cases]
        for rate in rates:
            results = run(models, cases, rate)
            rows.append(row(f"{name}, {100 * rate:g}% asked", results))
    for verdicts, _ in results:
        verdicts.status[:] = Status.ANOMALY
    rows.append(row("flagging every row", results))
    header = ["model", "F1", "false alarms", "the same, before the fault", "missed"]
    publish("plant-faults" + "-development" * developing, header, rows)


if __name__ == "__main__":
    main()
