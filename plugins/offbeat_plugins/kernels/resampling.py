"""Where the ticks of an even clock fall among uneven rows."""

import numpy as np

from offbeat.plugin import Array, kernel


@kernel
def place_ticks(steps: Array, phase: Array) -> tuple[Array, Array]:
    """For each tick, the step in which it falls and how far into it, above 0 and up to 1.

    steps: their lengths in ticks. A negative one is a jump: it has one tick, at its end, where the clock restarts.
    phase: (1,) the time from the last tick to the start of the first step, below 1; updated.
    """
    most = int(np.maximum(steps, 0).sum()) + len(steps) + 2
    places, shares, count = np.empty(most, np.intp), np.empty(most), 0
    for place in range(len(steps)):
        if steps[place] < 0:
            places[count], shares[count], phase[0] = place, 1.0, 0.0
            count += 1
            continue
        reach = phase[0] + steps[place]
        for tick in range(1, int(reach) + 1):
            places[count], shares[count] = place, min((tick - phase[0]) / steps[place], 1.0)
            count += 1
        phase[0] = reach - int(reach)
    return places[:count], shares[:count]
