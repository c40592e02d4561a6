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


def readings_participants() -> list[str]:
    return sorted({path.name.partition("-")[0] for path in folder("emg-myo-readings").glob("*/*-1")})


def readings(participant: str, session: int) -> list[Recording]:
    """Eight files of about a minute: rest, then each gesture alternating with rest every 5 s."""
    tables = (
        np.loadtxt(next(folder("emg-myo-readings").glob(f"*/{participant}-{session}/{gesture}.txt")), delimiter=",")
        for gesture in range(8)
    )
    return [Recording(table[:, :8], rate=200, labels=table[:, 8], group=session) for table in tables]


def strides() -> dict[str, Recording]:
    """A row for each stride, taken as one a second: left and right stride, swing and stance, and double support."""
    names = [f"{side} {phase}" for phase in ("stride", "swing", "stance") for side in ("left", "right")]
    return {
        path.stem: Recording(
            np.loadtxt(path)[:, [1, 2, 3, 4, 7, 8, 11]], 1, None, path.stem, [*names, "double support"]
        )
        for path in sorted(folder("gaitndd").glob("*.ts"))
    }


def skab(name: str) -> np.ndarray:
    """The eight channels of one file, and then its labels if it has any."""
    path = folder("skab") / name
    with path.open() as file:
        columns = file.readline().count(";") + 1
    return np.loadtxt(path, delimiter=";", skiprows=1, usecols=range(1, min(columns, 10)))


def foot_phases() -> Recording:
    """Both feet's sensors, labelled "LEFT/RIGHT" with swing or stance wherever both are known."""
    root = folder("imu-gaitmap-events")
    samples = np.loadtxt(root / "imu_sample.csv", delimiter=",", skiprows=2)[:, 1:]
    events = np.genfromtxt(root / "stride_events_sample.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    phases = {foot: np.full(len(samples), "", "U6") for foot in ("left", "right")}
    for stride in events:
        phases[stride["foot"]][int(stride["tc"]) : int(stride["ic"])] = "swing"
        if np.isfinite(stride["pre_ic"]):
            phases[stride["foot"]][int(stride["pre_ic"]) : int(stride["tc"])] = "stance"
    labels = [f"{left}/{right}" if left and right else "" for left, right in zip(*phases.values(), strict=True)]
    return Recording(samples, 204.8, labels)
