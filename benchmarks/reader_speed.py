"""Streaming a file through the readers, beside a library that loads it whole."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import edfio
import numpy as np
import pandas as pd

from benchmarks import workload
from benchmarks.report import publish
from offbeat_client.readers import read_samples, stream_samples
from offbeat_proto import ModelInfo

ROUNDS = 3


def write_csv(path: Path, samples: np.ndarray, model: ModelInfo, timed: bool = False) -> None:
    table = pd.DataFrame(samples.astype(float).round(4), columns=list(model.channels))
    if timed:
        table.insert(0, "time", pd.date_range("2024-03-04", periods=len(samples), freq=pd.Timedelta(1e9 / model.rate)))
    table.to_csv(path, index=False)


def write_edf(path: Path, samples: np.ndarray, model: ModelInfo) -> None:
    columns = zip(model.channels, samples.T.astype(float), strict=True)
    edfio.Edf([edfio.EdfSignal(column, model.rate, label=name) for name, column in columns]).write(path)


def with_pandas(path: Path, timed: bool = False) -> np.ndarray:
    return pd.read_csv(path, **({"index_col": "time", "parse_dates": True} if timed else {})).to_numpy(np.float32)


def with_edfio(path: Path) -> np.ndarray:
    return np.column_stack([signal.data for signal in edfio.read_edf(path).signals]).astype(np.float32)


def streamed(path: Path, model: ModelInfo) -> int:
    return sum(map(len, stream_samples(path, model)))


def cpu_seconds(read: Callable[[], object]) -> float:
    start = time.process_time()
    read()
    return time.process_time() - start


def peak_bytes(read: Callable[[], object]) -> int:
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    model, rows = workload.model().info, []
    cases = [
        ("CSV", ".csv", 200_000, write_csv, "pandas", with_pandas),
        ("CSV with dates", ".csv", 50_000, partial(write_csv, timed=True), "pandas", partial(with_pandas, timed=True)),
        ("EDF", ".edf", 2_000_000, write_edf, "edfio", with_edfio),
    ]
    for name, suffix, count, write, peer, load in cases:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "signal").with_suffix(suffix), workload.samples(count), model)
            np.testing.assert_allclose(read_samples(path, model)[::100], load(path)[::100], atol=1e-5)
            contenders = [partial(streamed, path, model), partial(load, path)]
            rounds = np.array([[cpu_seconds(each) for each in contenders] for _ in range(ROUNDS)])
            speeds = [f"{count / median(column) / 1e6:.3g} M/s" for column in rounds.T]
            peaks = [f"{peak_bytes(each) / 1e6:.0f} MB" for each in contenders]
        rows.append([name, f"{count:,}", peer, *speeds, f"{median(rounds[:, 1] / rounds[:, 0]):.2g}", *peaks])
    header = ["file", "samples", "baseline", "Offbeat's speed", "baseline's", "Offbeat / baseline"]
    publish("reader-speed", [*header, "Offbeat's memory", "baseline's"], rows)


if __name__ == "__main__":
    main()
