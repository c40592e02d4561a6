"""Windows that slide over a stream, which stages and networks both need."""

import numpy as np

from offbeat.plugin import Array


def slide(history: Array, frames: Array, seen: int, hop: int) -> tuple[Array, Array]:
    """Returns `history` and `frames` joined, and the rows of `frames` that complete a window.

    history: the last rows of the `seen` so far, one fewer than a window holds, updated.
    The window that ends at row i of `frames` starts at row i of the joined rows.
    """
    rows, due = np.concatenate([history, frames]), len(history) - seen
    history[:] = rows[len(frames) :]
    return rows, np.arange(due if due > 0 else due % hop, len(frames), hop)
