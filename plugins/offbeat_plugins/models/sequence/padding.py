"""Classes may have different numbers of states, and the kernels take as many for each."""

import numpy as np

from offbeat.plugin import Array
from offbeat_plugins.models.sequence.mixtures import Mixtures


def padded(arrays: list[Array], size: int, axes: int = 1) -> Array:
    """Stacks the classes' arrays, with zeros for the states that a class lacks along its first `axes` axes."""
    return np.stack([np.pad(each, [(0, size - len(each))] * axes + [(0, 0)] * (each.ndim - axes)) for each in arrays])


def padded_transitions(arrays: list[Array], size: int) -> Array:
    """Nothing leads to a state that a class lacks, and it leads to the class's first."""
    transitions = padded(arrays, size, axes=2)
    transitions[:, :, 0] += transitions.sum(axis=2) == 0
    return transitions


def padded_mixtures(parts: list[Mixtures], size: int) -> Mixtures:
    """A state that a class lacks repeats one that it has, and rests on no frames."""
    joined = Mixtures.join([part.take(np.arange(size) % len(part.weights), part.weights.shape[1]) for part in parts])
    real = np.concatenate([np.arange(size) < len(part.weights) for part in parts])
    return joined._replace(counts=joined.counts * real[:, None])
