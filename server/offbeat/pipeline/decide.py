"""From a classifier's scores for each frame to a verdict for each sample."""

import numpy as np

from offbeat.calibration import p_values
from offbeat.plugin import Array, kernel
from offbeat_proto import Status

_KNOWN, _ANOMALY, _BAD_SIGNAL = int(Status.KNOWN), int(Status.ANOMALY), int(Status.BAD_SIGNAL)
_LARGEST = np.float32(1e37)

STATUS, SCORE, POSTERIORS = 0, 1, 2
"""The layout of `held`, the latest frame's outcome; details follow the posteriors. Its status is KNOWN
for any frame that was scored: label, p-value and flag are worked out anew, so that a checkpoint holds no
index, and a resumed stream can ask for another rate."""


@kernel
def decide(
    posteriors: Array,
    novelty: Array,
    rows: Array,
    held: Array,
    table: Array,
    rate: float,
    threshold: float,
    status: Array,
    label: Array,
    score: Array,
    p_value: Array,
) -> None:
    """Fills the last four arrays, (samples,) each, and leaves the last frame's outcome in `held`.

    Frame i holds from the sample rows[i] on. A sample is flagged if its p-value is at most `rate`, or,
    where `rate` is 0, if its score is above `threshold`. A frame scored NaN is BAD_SIGNAL.
    """
    (frames, classes), samples = posteriors.shape, len(status)
    # Outcome 0 is the held one, and outcome i + 1 that of frame i.
    scores, chances = np.empty(frames + 1, np.float32), np.empty(frames + 1, np.float32)
    scores[0] = held[SCORE]
    for frame in range(frames):
        scores[frame + 1] = min(max(novelty[frame], -_LARGEST), _LARGEST)
    p_values(table, scores, chances)

    begin = 0
    for outcome in range(frames + 1):
        now, best, top, total = _KNOWN if outcome else int(held[STATUS]), 0, np.float32(-1), np.float32(0)
        for index in range(classes):
            posterior = posteriors[np.uintp(outcome - 1), index] if outcome else held[POSTERIORS + index]
            best = index if posterior > top else best
            top = posterior if posterior > top else top
            total += abs(posterior)
        if outcome and (np.isnan(novelty[outcome - 1]) or not total <= _LARGEST):
            now = _BAD_SIGNAL
        if outcome and outcome == frames:
            held[STATUS] = now
            held[SCORE] = scores[outcome] if now == _KNOWN else 0
            for index in range(classes):
                held[POSTERIORS + index] = posteriors[outcome - 1, index] if now == _KNOWN else 0
        value, chance = scores[outcome], chances[outcome]
        if now == _KNOWN:
            now += (_ANOMALY - _KNOWN) * (chance <= rate if rate else value > threshold)
        else:
            best, value, chance = -1, np.float32(np.nan), np.float32(np.nan)
        end = min(rows[outcome], samples) if outcome < frames else samples
        while begin < end:
            at = np.uintp(begin)
            status[at], label[at], score[at], p_value[at] = now, best, value, chance
            begin += 1
