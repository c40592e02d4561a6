"""A random forest on features computed here, apart from Offbeat's stages, for the deep models to beat."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import welch
from sklearn.ensemble import RandomForestClassifier

from offbeat import Recording


def statistics(windows: np.ndarray) -> np.ndarray:
    """Of (windows, channels, time): moments, range, roughness and correlations."""
    centred = windows - windows.mean(axis=2, keepdims=True)
    spread = centred.std(axis=2) + 1e-9
    one, other = np.triu_indices(windows.shape[1], 1)
    return np.hstack(
        [
            *(each(windows, axis=2) for each in (np.mean, np.std, np.min, np.max)),
            np.abs(np.diff(windows)).mean(axis=2),
            (centred[:, one] * centred[:, other]).mean(axis=2) / (spread[:, one] * spread[:, other]),
        ]
    )


def band_power(rate: float, edges: list[float]) -> Callable[[np.ndarray], np.ndarray]:
    def features(windows: np.ndarray) -> np.ndarray:
        frequencies, power = welch(windows, rate, nperseg=min(256, windows.shape[2]))
        bands = np.digitize(frequencies, edges)
        return np.hstack([np.log(power[:, :, bands == at].sum(axis=2) + 1e-12) for at in range(1, len(edges))])

    return features


def forest(features: np.ndarray, labels: np.ndarray) -> RandomForestClassifier:
    return RandomForestClassifier(200, random_state=0).fit(features, labels)


class WindowForest:
    """Judges the last `length` samples every `hop`, and holds its verdict between, as a stream does."""

    def __init__(self, training: list[Recording], features: Callable, length: int, hop: int) -> None:
        self.features, self.length, self.hop = features, length, hop
        frames = np.concatenate([self._frames(each) for each in training])
        labels = np.concatenate([each.sample_labels()[length - 1 :: hop] for each in training])
        self.forest = forest(frames[labels != ""], labels[labels != ""])

    def _frames(self, recording: Recording) -> np.ndarray:
        return self.features(
            sliding_window_view(recording.samples.astype(np.float64), self.length, axis=0)[:: self.hop]
        )

    def posteriors(self, recording: Recording) -> np.ndarray:
        held = np.repeat(self.forest.predict_proba(self._frames(recording)), self.hop, axis=0)
        return np.pad(held, [(self.length - 1, 0), (0, 0)])[: len(recording)]

    def names(self, recording: Recording) -> np.ndarray:
        return self.forest.classes_[self.posteriors(recording).argmax(axis=1)]
