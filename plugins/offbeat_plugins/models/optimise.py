"""Gradient descent for the models that are trained without a deep-learning library."""

from collections.abc import Callable, Sequence

import numpy as np

from offbeat.plugin import Array


def adam(
    start: Sequence[Array], gradient: Callable[[list[Array]], Sequence[Array]], steps: int, learning_rate: float
) -> list[Array]:
    """Adam (Kingma and Ba, 2015), with their decay rates."""
    values = [each.copy() for each in start]
    firsts, seconds = [np.zeros_like(each) for each in start], [np.zeros_like(each) for each in start]
    for step in range(1, steps + 1):
        for value, slope, first, second in zip(values, gradient(values), firsts, seconds, strict=True):
            first += 0.1 * (slope - first)
            second += 0.001 * (slope**2 - second)
            value -= learning_rate * first / (1 - 0.9**step) / (np.sqrt(second / (1 - 0.999**step)) + 1e-8)
    return values
