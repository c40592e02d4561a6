"""The public recordings, which benchmarks and tests find under OFFBEAT_DATA."""

import os
from pathlib import Path

import numpy as np

from offbeat import Recording

ROOT = Path(os.environ.get("OFFBEAT_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")


class MissingDataError(FileNotFoundError):
    pass


def folder(name: str) -> Path:
    if not (ROOT / name).is_dir():
        raise MissingDataError(
            f"the data set {name} is not under OFFBEAT_DATA; docs/benchmarks.md says where to get it"
        )
    return ROOT / name


def armband_subjects() -> list[Path]:
    return sorted(path for path in (folder("emg-myo-armband") / "EvaluationDataset").iterdir() if path.is_dir())


def armband(subject: Path, visit: str) -> list[Recording]:
    """Four repetitions, as groups "0" to "3", of the gestures "0" to "6"."""
    return [
        Recording(
            np.fromfile(subject / visit / f"classe_{number}.dat", "<i2").reshape(-1, 8),
            rate=200,
            labels=str(number % 7),
            group=str(number // 7),
        )
        for number in range(28)
    ]
