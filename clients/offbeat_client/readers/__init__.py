"""Reads recordings from the files that people have. What a reader assumes, it says in a warning."""

from offbeat_client.readers.options import ReadOptions
from offbeat_client.readers.paths import find_files
from offbeat_client.readers.recordings import read_recordings, read_samples, stream_samples

__all__ = ["ReadOptions", "find_files", "read_recordings", "read_samples", "stream_samples"]
