"""What lasts longer than a verdict: episodes of flags, and drift of the p-values."""

import numpy as np

from offbeat.plugin import Array, kernel
from offbeat_proto import Status

_KNOWN, _ANOMALY = int(Status.KNOWN), int(Status.ANOMALY)

SPAN, PHASE, START, END, PEAK, PEAK_SCORE, PEAK_LABEL, MEAN_P, DRIFTING, PEAK_FRAME = range(10)
"""The layout of `watch`, float64. SPAN is an episode's minimum duration in samples, or 0 to watch nothing.
The frame at the peak comes last, if the classifier can explain one."""

QUIET, CANDIDATE, CONFIRMED = 0, 1, 2

DRIFT_BEGINS, DRIFT_ENDS = 0.1, 0.2
"""Bounds on the running mean of the p-values, which is 0.5 for as long as the calibration holds."""


def fresh(span: int, features: int) -> Array:
    watch = np.zeros(PEAK_FRAME + features)
    watch[SPAN], watch[MEAN_P] = span, 0.5
    return watch


def reachable(watch: Array, offset: int, classes: int) -> bool:
    return bool(
        watch[SPAN] >= 0
        and watch[PHASE] in (QUIET, CANDIDATE, CONFIRMED)
        and 0 <= watch[START] <= watch[PEAK] <= watch[END] <= float(offset)
        and 0 <= watch[PEAK_LABEL] < classes
        and 0 <= watch[MEAN_P] <= 1
        and (np.abs(watch) < 1e39).all()
    )


@kernel
def follow(
    frames: Array,
    rows: Array,
    status: Array,
    label: Array,
    score: Array,
    p_value: Array,
    watch: Array,
    pace: float,
    offset: int,
    begin: int,
) -> int:
    """Takes the verdicts from `begin` on. The first has the stream's `offset`, and frame i holds from rows[i].

    An episode is confirmed by SPAN flags in a row, and ended by SPAN samples without one. At either, and when
    drift begins or ends, it stops and returns where to go on. Otherwise it returns 0.
    """
    span, phase, mean, drifting = watch[SPAN], watch[PHASE], watch[MEAN_P], watch[DRIFTING] != 0
    peak, stop = -1, 0
    for at in range(begin, len(status) if span else 0):
        now, after = status[at], offset + at + 1
        if now == _ANOMALY:
            if phase == QUIET or score[at] > watch[PEAK_SCORE]:
                peak, watch[PEAK_SCORE] = at, score[at]
            if phase == QUIET:
                phase, watch[START] = CANDIDATE, after - 1
            watch[END] = after
            if phase == CANDIDATE and after - watch[START] >= span:
                phase, stop = CONFIRMED, at + 1
        elif phase != CONFIRMED:
            phase = QUIET
        elif after - watch[END] >= span:
            phase, stop = QUIET, at + 1
        if now in (_KNOWN, _ANOMALY):
            mean += pace * (p_value[at] - mean)
            if mean > DRIFT_ENDS if drifting else mean < DRIFT_BEGINS:
                drifting, stop = not drifting, at + 1
        if stop:
            break
    watch[PHASE], watch[MEAN_P], watch[DRIFTING] = phase, mean, drifting
    if peak >= 0:
        watch[PEAK], watch[PEAK_LABEL] = offset + peak, label[peak]
        frame = np.searchsorted(rows[: len(frames)], peak, side="right") - 1
        for feature in range(len(watch) - PEAK_FRAME if frame >= 0 else 0):
            watch[PEAK_FRAME + feature] = frames[frame, feature]
    return stop
