"""From one model's trials to its figures."""

import warnings
from collections import defaultdict
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from offbeat import scoring
from offbeat.plugin import Array
from offbeat_proto import Recording, Verdicts

_RESAMPLES = 1000
_RATES = np.array(
    [1e-12, 1e-8, 1e-6, 1e-5, *np.outer([1e-4, 1e-3, 0.01, 0.1], [1, 1.5, 2, 3, 4, 5, 6, 7, 8, 9]).ravel().round(6), 1]
)


@dataclass(frozen=True)
class Trial:
    """One recording through one fold's model. A verdict's score is minus the logarithm of its p-value.

    held: which samples the fold held out. truth: their labels, and "" for all that are not scored.
    unit: the group, or the block, among which the intervals are drawn.
    """

    recording: Recording
    verdicts: Verdicts
    held: Array
    truth: Array
    unit: str

    @property
    def labels(self) -> Array:
        return np.where(self.held, self.recording.sample_labels(), "")


def summarise(trials: list[Trial], classes: list[str]) -> dict[str, Any]:
    results, rate = [(each.verdicts, each.truth) for each in trials], trials[0].recording.rate
    units = defaultdict(list)
    for trial, result in zip(trials, results, strict=True):
        units[trial.unit].append(result)
    matrices = np.array([scoring.confusion(each, classes) for each in units.values()])
    counts, (obtained, detected) = matrices.sum(axis=0), scoring.flagged_at(results, _RATES)
    episodes = sum(scoring.false_episodes(each.verdicts, each.truth, each.recording.sample_labels()) for each in trials)
    delays = np.array([delay for each in trials for delay in scoring.delays(each.verdicts, each.labels)]) / rate
    found, hours = delays[np.isfinite(delays)], counts[:-1].sum() / rate / 3600
    shares = np.stack([scoring.sensitivity_and_specificity(counts), *_intervals(matrices)], axis=-1)
    return _plain(
        {
            **asdict(scoring.measure(results)),
            "no_verdict": counts[:, -1].sum() / max(counts.sum(), 1),
            "false_episodes_per_hour": episodes / hours if hours else np.nan,
            "detection": {
                "events": len(delays),
                "detected": len(found),
                "median_delay": np.median(found) if len(found) else np.nan,
                "delay_90": np.quantile(found, 0.9) if len(found) else np.nan,
            },
            "confusion": counts,
            "by_class": [
                {
                    "class": name,
                    **{
                        kind: dict(zip(("value", "low", "high"), each[at], strict=True))
                        for kind, each in zip(("sensitivity", "specificity"), shares, strict=True)
                    },
                }
                for at, name in enumerate([*classes, None])
            ],
            "curve": {"asked": _RATES, "false_alarms": obtained, "unlearned": detected},
        }
    )


def _intervals(matrices: Array) -> Array:
    """95% intervals, by drawing whole units with replacement: samples within one are far from independent."""
    draws = np.random.default_rng(0).multinomial(len(matrices), np.full(len(matrices), 1 / len(matrices)), _RESAMPLES)
    shares = [scoring.sensitivity_and_specificity(np.tensordot(each, matrices, 1)) for each in draws]
    with warnings.catch_warnings():
        # A class with no samples has no interval.
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanquantile(shares, [0.025, 0.975], axis=0)


def _plain(value: Any) -> Any:
    """As JSON has it, with null for NaN."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def headlines(summary: dict[str, Any]) -> list[list[str]]:
    """A row for each figure and a column for each model, under a header."""

    def number(value: float | None, form: str, unit: str = "") -> str:
        return "-" if value is None else f"{value:{form}}{unit}"

    columns = [
        {
            "": name,
            "right class": percent(each["accuracy"]),
            "right class and no flag": percent(each["learned"]),
            f"false alarms ({100 * summary['false_alarm_rate']:g}% asked)": percent(each["false_alarms"]),
            "false episodes an hour": number(each["false_episodes_per_hour"], ".1f"),
            "unlearned flagged": percent(each["unlearned"]),
            "AUROC": number(each["auroc"], ".3f"),
            "unlearned events caught": "{detected} of {events}".format(**each["detection"]),
            "median delay": number(each["detection"]["median_delay"], ".3g", " s"),
            "90% caught within": number(each["detection"]["delay_90"], ".3g", " s"),
            "no verdict": percent(each["no_verdict"]),
        }
        for name, each in summary["models"].items()
    ]
    rows = [[title, *(column[title] for column in columns)] for title in columns[0]]
    return [row for row in rows if set(row[1:]) - {"-", "0 of 0"}]
