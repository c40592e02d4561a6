"""What manifest.json holds."""

from pydantic import Field

from offbeat.plugin import BaseOptions
from offbeat.recipe import Plan

FORMAT = 1


class HeldOut(BaseOptions):
    """How the calibration's scores were obtained."""

    method: str
    folds: int
    frames: int
    independent: int
    """About how many of those frames do not overlap."""
    accuracy: float
    """The share whose likeliest class was the right one."""


class Manifest(BaseOptions):
    format: int = FORMAT
    recipe: Plan
    channels: tuple[str, ...] = Field(min_length=1)
    rate: float = Field(gt=0)
    classes: tuple[str, ...] = Field(min_length=1)
    false_alarm_rate: float = Field(gt=0, lt=1)
    calibration: HeldOut
    seed: int
    taught_from: str | None = None
    """The digest of the model to which the last class was added, if it was."""
    libraries: dict[str, str]
    files: dict[str, str] = Field(default_factory=dict)
    """The SHA-256 of every other member, so that the manifest's own digest covers them all."""
