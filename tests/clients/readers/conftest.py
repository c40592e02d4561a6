import dataclasses
import warnings

import pytest

from offbeat_client.errors import OffbeatWarning
from offbeat_client.readers import ReadOptions, read_recordings
from offbeat_proto import ModelInfo


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OffbeatWarning)
        yield


@pytest.fixture
def read(tmp_path):
    """Writes a file and reads it, at 10 Hz unless told otherwise."""

    def run(content, name="data.csv", **options):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        recordings = read_recordings(tmp_path / name, ReadOptions(**{"rate": 10, **options}))
        return recordings[0] if len(recordings) == 1 else recordings

    return run


@pytest.fixture(scope="session")
def load():
    """Reads a file that holds one recording."""

    def run(path, **options):
        (recording,) = read_recordings(path, ReadOptions(**options))
        return recording

    return run


@pytest.fixture(scope="session")
def expecting():
    """What a model with these channels and this rate says of itself."""
    blank = ModelInfo("probe", 1, "", "mixture", (), 1.0, ("normal",), None, 0, 0, ())
    return lambda channels, rate: dataclasses.replace(blank, channels=tuple(channels), rate=rate)
