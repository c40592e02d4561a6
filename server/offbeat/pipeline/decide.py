"""From a classifier's scores for each frame to a verdict for each sample."""

import numpy as np

from offbeat.calibration import p_values
from offbeat.pipeline.watch import follow
from offbeat.plugin import Array, kernel
from offbeat_proto import Status

_KNOWN, _ANOMALY, _BAD_SIGNAL = int(Status.KNOWN), int(Status.ANOMALY), int(Status.BAD_SIGNAL)
_LARGEST = np.float32(1e37)

STATUS, SCORE, POSTERIORS = 0, 1, 2
"""The layout of `held`, the latest frame's outcome; details follow the posteriors. Its status is KNOWN
for any frame that was scored: label, p-value and flag are worked out anew, so that a checkpoint holds no
index, and a resumed stream can ask for another rate."""

RATE, THRESHOLD, PACE, SHIFT = range(4)
"""The layout of `rules`. PACE is the weight of a sample in the mean that shows drift. SHIFT is what a stream's own
calibration takes off each score."""

EXPECTED, EPISODES, BY_CLASS = 0, 1, 6
"""The layout of a tally. EXPECTED sums the false-alarm rate over the verdicts. Samples without a verdict are counted
at their status's value. Each class has two counts: not flagged, and flagged."""


def new_tally(classes: int) -> Array:
    return np.zeros(BY_CLASS + 2 * classes)


@kernel
def decide(
    frames: Array,
    posteriors: Array,
    novelty: Array,
    details: Array,
    rows: Array,
    held: Array,
    table: Array,
    rules: Array,
    watch: Array,
    tally: Array,
    offset: int,
    status: Array,
    label: Array,
    score: Array,
    p_value: Array,
) -> int:
    """Fills the last four arrays, (samples,) each, leaves the last frame's outcome in `held`, and starts `follow`.

    Frame i holds from the sample rows[i] on. A sample is flagged if its p-value is at most the rate, or,
    where that is 0, if its score is above the threshold. A frame scored NaN is BAD_SIGNAL.
    """
    (count, classes), samples = posteriors.shape, len(status)
    # Outcome 0 is the held one, and outcome i + 1 that of frame i.
    scores, chances = np.empty(count + 1, np.float32), np.empty(count + 1, np.float32)
    scores[0] = held[SCORE] - rules[SHIFT]
    for frame in range(count):
        scores[frame + 1] = _bounded(novelty[frame]) - rules[SHIFT]
    p_values(table, scores, chances)

    begin, verdicts, rate, threshold, kind = 0, 0, rules[RATE], rules[THRESHOLD], int(held[STATUS])
    for outcome in range(count + 1):
        best, top, total = 0, np.float32(-1), np.float32(0)
        for index in range(classes):
            posterior = posteriors[np.uintp(outcome - 1), index] if outcome else held[POSTERIORS + index]
            best = index if posterior > top else best
            top = posterior if posterior > top else top
            total += abs(posterior)
        if outcome:
            kind = _KNOWN if total <= _LARGEST and not np.isnan(novelty[np.uintp(outcome - 1)]) else _BAD_SIGNAL
        value, chance = scores[outcome], chances[outcome]
        end = max(begin, min(rows[outcome], samples) if outcome < count else samples)
        if kind == _KNOWN:
            flagged = chance <= rate if rate else value > threshold
            now, place = _KNOWN + (_ANOMALY - _KNOWN) * flagged, BY_CLASS + 2 * best + flagged
            verdicts += end - begin
        else:
            now, place, best, value, chance = kind, kind, -1, np.float32(np.nan), np.float32(np.nan)
        tally[np.uintp(place)] += end - begin
        while begin < end:
            at = np.uintp(begin)
            status[at], label[at], score[at], p_value[at] = now, best, value, chance
            begin += 1
    if count:
        held[STATUS], held[SCORE] = kind, _bounded(novelty[-1]) if kind == _KNOWN else 0
        for index in range(classes):
            held[POSTERIORS + index] = posteriors[-1, index] if kind == _KNOWN else 0
        for index in range(details.shape[1]):
            held[POSTERIORS + classes + index] = 0 if np.isnan(details[-1, index]) else _bounded(details[-1, index])
    tally[EXPECTED] += rate * verdicts
    return follow(frames, rows, status, label, score, p_value, watch, rules[PACE], offset, 0)


@kernel
def _bounded(value: np.float32) -> np.float32:
    return min(max(value, -_LARGEST), _LARGEST)
