"""The signal check, which comes before the stages."""

import numpy as np

from offbeat.plugin import Array, Signal, State, kernel
from offbeat.recipe import SignalOptions

LIMIT = 1e15
"""No sensor reads this much: such values are fill codes or corruption, and their squares near overflow."""


class Screen:
    """Finds the bad samples, and puts the last good one in their place."""

    def __init__(self, options: SignalOptions, signal: Signal) -> None:
        self.signal = signal
        self.bridge = signal.rows(options.bridge) if options.bridge else 0
        low, high = np.clip(options.clip or (-LIMIT, LIMIT), -LIMIT, LIMIT).astype(np.float32)
        flat = max(2, signal.rows(options.flat)) if options.flat else 0
        needed = signal.width if options.flat_channels == "all" else 1
        self._rules = np.array([low, high, flat, needed], dtype=np.float64)

    def start(self) -> dict[str, Array]:
        # For each channel: the last good value, the last value in range, and how long that has stood.
        return {"memory": np.zeros((3, self.signal.width), np.float32)}

    def step(self, samples: Array, state: State) -> tuple[Array, Array | None]:
        """The samples made finite, and which were bad; None if none was."""
        if not samples.flags.writeable:
            # To numba a read-only array is another type, for which every kernel would be compiled again.
            samples = samples.copy()
        if _all_good(samples, self._rules, state["memory"]):
            return samples, None
        clean, bad = np.empty_like(samples), np.empty(len(samples), np.bool_)
        return clean, bad if _screen(samples, self._rules, state["memory"], clean, bad) else None

    def warm_up(self) -> None:
        self.step(np.full((1, self.signal.width), np.nan, np.float32), State(self.start()))


@kernel
def _all_good(samples: Array, rules: Array, memory: Array) -> bool:
    """The usual case in one vectorised pass. It does not look for flat signal, and so declines to judge it."""
    if rules[2]:
        return False
    low, high = np.float32(rules[0]), np.float32(rules[1])
    inside = 0
    for at in range(samples.size):
        inside += (samples.flat[at] > low) & (samples.flat[at] < high)
    if inside < samples.size:
        return False
    for channel in range(samples.shape[1]):
        memory[0, channel] = samples[-1, channel]
    return True


@kernel
def _screen(samples: Array, rules: Array, memory: Array, clean: Array, bad: Array) -> int:
    low, high, flat, needed = rules[0], rules[1], rules[2], rules[3]
    width = samples.shape[1]
    total = 0
    for row in range(len(samples)):
        good = True
        for channel in range(width):
            good &= (samples[row, channel] > low) & (samples[row, channel] < high)
        if good and flat:
            stuck = 0
            for channel in range(width):
                same = samples[row, channel] == memory[1, channel]
                memory[2, channel] = min(memory[2, channel] + 1, flat) if same else 1
                memory[1, channel] = samples[row, channel]
                stuck += memory[2, channel] >= flat
            good = stuck < needed
        for channel in range(width):
            if good:
                memory[0, channel] = samples[row, channel]
            clean[row, channel] = memory[0, channel]
        bad[row] = not good
        total += not good
    return total
