"""What the edge agent costs: its size, a live serial sensor, and a replay."""

import os
import pty
import subprocess
import sys
import tempfile
import time
import tty
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

import numpy as np
import psutil

import offbeat
import offbeat_client
import offbeat_proto
from benchmarks import workload
from benchmarks.report import publish
from offbeat.serving.process import spawn

EDGE = [sys.executable, "-m", "offbeat_client.edge"]
RATE, WARM_UP_SECONDS, SECONDS, REPLAY_MINUTES = 200, 2, 10, 20
CONFIG = """
model = "bench"
interval = {interval}
server.address = "{address}"
source = {{ type = "serial", port = "{port}" }}
sinks = [{{ type = "csv", path = "{interval}.csv" }}]
"""


def megabytes(paths: Iterable[Path]) -> float:
    return sum(each.stat().st_size for each in paths if each.is_file() and each.suffix != ".pyc") / 1e6


def size() -> list[str]:
    own = megabytes(each for module in (offbeat_client, offbeat_proto) for each in Path(module.__path__[0]).rglob("*"))
    needed = megabytes(Path(each.locate()) for name in ("grpcio", "numpy", "protobuf") for each in metadata.files(name))
    return ["`offbeat-edge` installed: alone, with its dependencies", f"{own:.1f} MB, {own + needed:.0f} MB"]


def send(port: int, seconds: int) -> None:
    """A line for each sample, each at its time."""
    lines = [",".join(f"{value:.4f}" for value in row) + "\n" for row in workload.samples(seconds * RATE)]
    began = time.monotonic()
    for at, line in enumerate(lines, 1):
        time.sleep(max(began + at / RATE - time.monotonic(), 0))
        os.write(port, line.encode())


def counters(process: psutil.Process) -> np.ndarray:
    return np.array([time.monotonic(), sum(process.cpu_times()[:2]), process.io_counters().write_bytes])


def live(folder: Path, address: str, interval: float) -> list[str]:
    device, port = pty.openpty()
    tty.setraw(port)
    config = folder / f"every-{interval}.toml"
    config.write_text(CONFIG.format(interval=interval, address=address, port=os.ttyname(port)))
    with psutil.Popen([*EDGE, "run", config], stderr=subprocess.PIPE, text=True) as agent:
        try:
            assert any("the source is open" in line for line in agent.stderr)
            send(device, WARM_UP_SECONDS)
            before = counters(agent)
            send(device, SECONDS)
            seconds, cpu, written = counters(agent) - before
            memory = agent.memory_info().rss
        finally:
            agent.terminate()
    os.close(device)
    os.close(port)
    assert (folder / f"{interval}.csv").read_text().count("\n") > SECONDS * RATE
    return [
        f"`run` with `interval = {interval}`: CPU, memory, written to disk",
        f"{cpu / seconds:.0%} of a core, {memory / 1e6:.0f} MB, {written / seconds / 1e3:.0f} kB/s",
    ]


def replay(folder: Path, address: str) -> list[str]:
    count = REPLAY_MINUTES * 60 * RATE
    np.save(folder / "long.npy", workload.samples(count))
    command = [*EDGE, "replay", "long.npy", "--model", "bench", "--server", address, "--out", "long.csv"]
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    speed = count / (time.perf_counter() - began)
    assert (folder / "long.csv").read_text().count("\n") == count + 1
    return [f"`replay` of {REPLAY_MINUTES} minutes, start-up included", f"{round(speed, -3):,.0f} samples/s"]


def main() -> None:
    # /tmp may be in memory, where no write reaches a disk.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name:
        folder = Path(name)
        offbeat.train("emg", workload.recordings()).save(folder / "models" / "bench.offbeat")
        with spawn(folder / "models") as server:
            rows = [size(), *(live(folder, server.address, each) for each in (0.1, 1)), replay(folder, server.address)]
    publish("edge-cost", ["measure", "figure"], rows)


if __name__ == "__main__":
    main()
