"""From a classifier's scores for each frame to a verdict for each sample."""

import numpy as np

from offbeat.calibration import p_value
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
    p_values: Array,
) -> None:
    """Fills the last four arrays, (samples,) each, and leaves the last frame's outcome in `held`.

    Frame i holds from the sample rows[i] on. A sample is flagged if its p-value is at most `rate`, or,
    where `rate` is 0, if its score is above `threshold`. A frame scored NaN is BAD_SIGNAL.
    """
    frames, classes = posteriors.shape
    frame, stale = 0, True
    now_status, now_label, now_score, now_p = 0, -1, np.float32(np.nan), np.float32(np.nan)
    for sample in range(len(status) + 1):
        while frame < frames and (rows[frame] <= sample or sample == len(status)):
            sound = not np.isnan(novelty[frame])
            for index in range(classes):
                sound &= abs(posteriors[frame, index]) <= _LARGEST
            held[STATUS] = _KNOWN if sound else _BAD_SIGNAL
            if sound:
                held[SCORE] = min(max(novelty[frame], -_LARGEST), _LARGEST)
                for index in range(classes):
                    held[POSTERIORS + index] = posteriors[frame, index]
            frame, stale = frame + 1, True
        if sample == len(status):
            break
        if stale:
            stale = False
            now_status, now_label = int(held[STATUS]), -1
            now_score = now_p = np.float32(np.nan)
            if now_status == _KNOWN:
                now_label, now_score = 0, held[SCORE]
                for index in range(1, classes):
                    if held[POSTERIORS + index] > held[POSTERIORS + now_label]:
                        now_label = index
                now_p = np.float32(p_value(table, held[SCORE]))
                if now_p <= rate if rate else now_score > threshold:
                    now_status = _ANOMALY
        status[sample], label[sample], score[sample], p_values[sample] = (now_status, now_label, now_score, now_p)
