"""Measures verdicts against the truth. The demo and the benchmarks share it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from offbeat.plugin import Array
from offbeat_proto import Verdicts


@dataclass(frozen=True)
class Rates:
    """Shares from 0 to 1, or NaN where there was no sample to take one of.

    learned: known-class samples given the right class and no flag.
    unlearned: samples of other classes that were flagged.
    false_alarms: known-class samples that were flagged.
    auroc: the chance that a sample of another class scores higher than a known-class one.
    """

    learned: float
    unlearned: float
    false_alarms: float
    auroc: float


def measure(results: Iterable[tuple[Verdicts, Array]]) -> Rates:
    """Pools pairs of verdicts and true labels, where "" is unscored. A sample with no verdict is wrong."""
    from sklearn.metrics import roc_auc_score

    columns = []
    for verdicts, truth in results:
        known = np.isin(truth, verdicts.classes)
        scored = truth != ""
        columns.append([each[scored] for each in (known, verdicts.names == truth, verdicts.anomaly, verdicts.score)])
    known, right, flagged, score = map(np.concatenate, zip(*columns, strict=True))
    worst = np.where(known, 1e300, -1e300)
    both = known.any() and not known.all()
    return Rates(
        learned=_share((right & ~flagged)[known]),
        unlearned=_share(flagged[~known]),
        false_alarms=_share(flagged[known]),
        auroc=float(roc_auc_score(~known, np.where(np.isnan(score), worst, score))) if both else np.nan,
    )


def count_episodes(flags: Array) -> int:
    """Runs of flagged samples."""
    return int(np.count_nonzero(np.diff(flags.astype(np.int8), prepend=0) == 1))


def _share(flags: Array) -> float:
    return float(flags.mean()) if len(flags) else np.nan
