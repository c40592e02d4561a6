"""The outcome of calibrating a stream."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Adaptation:
    """summary: what changed, in a sentence for people.
    seconds: how much of the calibration was usable.
    """

    summary: str
    seconds: float
