"""Statistics of sliding windows. Each window is summed afresh, so no rounding error builds up."""

import numpy as np

from offbeat.plugin import Array, kernel
from offbeat_plugins.kernels.filters import LARGEST

STATISTICS = ("mean", "std", "min", "max", "rms", "mav", "waveform_length", "zero_crossings", "slope_changes")
_MEAN, _STD, _MIN, _MAX, _RMS, _MAV, _LENGTH, _CROSSINGS, _SLOPES = range(len(STATISTICS))


@kernel
def window_statistics(
    samples: Array, starts: Array, length: int, codes: Array, pairs: Array, deadband: float, out: Array
) -> None:
    """For each window samples[start : start + length], a row of `out`.

    A row holds every channel's first statistic, then every channel's second, and so on; then the
    correlation of each pair of channels, which is 0 if either is constant.
    samples: (rows, channels). codes: indices into STATISTICS. pairs: (pairs, 2) channel indices.
    """
    width = samples.shape[1]
    mean, deviation, value = np.zeros(width), np.zeros(width), np.empty(width)
    centred = len(pairs) > 0 or (codes <= _STD).any()
    for frame in range(len(starts)):
        window = samples[starts[frame] : starts[frame] + length]
        if centred:
            _moments(window, mean, deviation)
        for place in range(len(codes)):
            if codes[place] <= _STD:
                value[:] = mean if codes[place] == _MEAN else deviation
            else:
                _statistic(window, codes[place], deadband, value)
            for channel in range(width):
                out[frame, place * width + channel] = min(max(value[channel], -LARGEST), LARGEST)
        for place in range(len(pairs)):
            one, other = pairs[place, 0], pairs[place, 1]
            product = 0.0
            for row in range(length):
                product += (window[row, one] - mean[one]) * (window[row, other] - mean[other])
            spread = length * deviation[one] * deviation[other]
            out[frame, len(codes) * width + place] = product / spread if spread > 0 else 0.0


@kernel
def _moments(window: Array, mean: Array, deviation: Array) -> None:
    length, width = window.shape
    mean[:] = 0.0
    deviation[:] = 0.0
    for row in range(length):
        for channel in range(width):
            mean[channel] += window[row, channel]
    for channel in range(width):
        mean[channel] /= length
    for row in range(length):
        for channel in range(width):
            deviation[channel] += (window[row, channel] - mean[channel]) ** 2
    for channel in range(width):
        deviation[channel] = np.sqrt(deviation[channel] / length)


@kernel
def _statistic(window: Array, code: int, deadband: float, value: Array) -> None:
    """Sums and counts are divided by the window's length."""
    length, width = window.shape
    value[:] = np.inf if code == _MIN else -np.inf if code == _MAX else 0.0
    for row in range(length):
        for channel in range(width):
            x = np.float64(window[row, channel])
            if code == _MAV:
                value[channel] += abs(x)
            elif code == _RMS:
                value[channel] += x * x
            elif code == _MIN:
                value[channel] = min(value[channel], x)
            elif code == _MAX:
                value[channel] = max(value[channel], x)
            elif row > 0:
                before = np.float64(window[row - 1, channel])
                rise = x - before
                if code == _LENGTH:
                    value[channel] += abs(rise)
                elif code == _CROSSINGS:
                    value[channel] += x * before < 0 and abs(rise) >= deadband
                elif row > 1:
                    earlier_rise = before - window[row - 2, channel]
                    value[channel] += rise * earlier_rise < 0 and max(abs(rise), abs(earlier_rise)) >= deadband
    if code != _MIN and code != _MAX:
        for channel in range(width):
            value[channel] = np.sqrt(value[channel] / length) if code == _RMS else value[channel] / length
