"""The demo's recordings, and how they are split."""

import hashlib
import io
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

import numpy as np

from offbeat.simulation import simulate
from offbeat_proto import Recording
from offbeat_proto.errors import InputError

_FILE = "seglearn/data/watch_dataset.npy"
_SHA256 = "eb122f23cdf06ef6bd6c6c5312958ec5cf9d038e2e6d457b8081662c75a42537"
_EXERCISES = {
    "PEN": "pendulum",
    "ABD": "abduction",
    "FEL": "forward elevation",
    "IR": "internal rotation",
    "ER": "external rotation",
    "TRAP": "trapezius extension",
    "ROW": "upright row",
}
_UNSEEN_PEOPLE = 3
_UNLEARNED_CLASSES = 2


@dataclass(frozen=True)
class Study:
    about: str
    training: list[Recording]
    unseen: dict[str, list[Recording]]
    unlearned: list[str]


def smartwatch_recordings() -> list[Recording] | None:
    """By person, exercise and arm; None if the `demo` extra is not installed."""
    try:
        content = Path(str(distribution("seglearn").locate_file(_FILE))).read_bytes()
    except (PackageNotFoundError, OSError):
        return None
    # The file is a pickle, which can run code. Only these very bytes are loaded.
    if hashlib.sha256(content).hexdigest() != _SHA256:
        raise InputError(f"{_FILE} is not the expected file, and was not loaded; reinstall seglearn==1.2.5")
    data = np.load(io.BytesIO(content), allow_pickle=True).item()
    return [
        Recording(
            data["X"][at],
            rate=50,
            labels=_EXERCISES[data["y_labels"][data["y"][at]]],
            group=f"person {data['subject'][at]}",
            channels=data["X_labels"],
        )
        for at in np.lexsort((data["side"], data["y"], data["subject"]))
    ]


def smartwatch() -> Study | None:
    about = "Real recordings: shoulder exercises on a smartwatch, both arms, 6 channels at 50 Hz (Burns et al., 2018)."
    recordings = smartwatch_recordings()
    return None if recordings is None else _split(about, recordings)


def simulated() -> Study:
    about = (
        "The real recordings are not installed, so this run uses a SIMULATED signal and its figures mean little. "
        "For the real ones: pip install seglearn==1.2.5, which is the `demo` extra."
    )
    return _split(about, simulate([f"movement {letter}" for letter in "ABCDEF"], 9, 30, rate=50, channels=6))


def _split(about: str, recordings: list[Recording]) -> Study:
    """Leaves out the last people and the last classes, in the data's own order."""
    people = list(dict.fromkeys(str(each.group) for each in recordings))[-_UNSEEN_PEOPLE:]
    unlearned = list(dict.fromkeys(str(each.labels) for each in recordings))[-_UNLEARNED_CLASSES:]
    return Study(
        about,
        [each for each in recordings if each.group not in people and each.labels not in unlearned],
        {person: [each for each in recordings if each.group == person] for person in people},
        unlearned,
    )
