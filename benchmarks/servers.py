"""Starts each contender on loopback, and says what to send it."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import grpc
import psutil

from benchmarks import workload
from offbeat.serving.process import spawn
from offbeat_proto.v1 import inference_pb2 as pb

ROOT = Path(__file__).resolve().parents[1]
MLSERVER = ROOT / ".venv-mlserver"
_MLSERVER_NEEDS = ["mlserver==1.7.1", "uvloop==0.21.0", "numba", "pluggy", "threadpoolctl"]
_CHUNKS = workload.samples(64 * workload.CHUNK).reshape(64, workload.CHUNK, -1)


@dataclass(frozen=True)
class Server:
    process: psutil.Process
    address: str
    method: str
    message: Callable[[int], bytes]
    """The nth chunk of a stream."""
    opening: bytes | None = None

    def _family(self) -> list[psutil.Process]:
        return [self.process, *self.process.children(recursive=True)]

    def cpu_seconds(self) -> float:
        return sum(sum(each.cpu_times()[:2]) for each in self._family())

    def megabytes(self) -> float:
        return sum(each.memory_info().rss for each in self._family()) / 1e6


def _chunk(number: int) -> bytes:
    chunk = pb.Chunk(offset=number * workload.CHUNK, channels=8, samples=_CHUNKS[number % len(_CHUNKS)].tobytes())
    return pb.StreamRequest(chunk=chunk).SerializeToString()


@contextlib.contextmanager
def offbeat(bundle: Path) -> Iterator[Server]:
    opening = pb.StreamRequest(open=pb.Open(query=pb.Query(model=bundle.stem))).SerializeToString()
    with spawn(bundle.parent) as server:
        process = psutil.Process(server.process.pid)
        yield Server(process, server.address, "/offbeat.v1.InferenceService/Stream", _chunk, opening)


@contextlib.contextmanager
def echo() -> Iterator[Server]:
    address = f"127.0.0.1:{_free_port()}"
    with _running([sys.executable, "-m", "benchmarks.peers.echo", address], address, os.environ) as process:
        yield Server(process, address, "/echo.Echo/Stream", _chunk)


def install_mlserver() -> None:
    if not (MLSERVER / "bin" / "mlserver").exists():
        subprocess.run([sys.executable, "-m", "venv", MLSERVER], check=True)
        subprocess.run([MLSERVER / "bin" / "pip", "install", "--quiet", *_MLSERVER_NEEDS], check=True)


def mlserver_request() -> bytes:
    command = [MLSERVER / "bin" / "python", ROOT / "benchmarks" / "peers" / "mlserver_runtime.py"]
    return subprocess.run(command, input=_CHUNKS[0].tobytes(), capture_output=True, check=True).stdout


@contextlib.contextmanager
def mlserver(bundle: Path, request: bytes, tuned: bool = True) -> Iterator[Server]:
    """Tuned, it has no worker process, which streaming requires, and no metrics, access log or gzip."""
    folder = bundle.parent / "mlserver"
    folder.mkdir(exist_ok=True)
    ports = {name: _free_port() for name in ("grpc_port", "http_port", "metrics_port")}
    lean = {"parallel_workers": 0, "debug": False, "metrics_endpoint": None, "gzip_enabled": False}
    runtime = {"name": "bench", "implementation": "mlserver_runtime.Runtime", "parameters": {"uri": str(bundle)}}
    (folder / "settings.json").write_text(json.dumps({"host": "127.0.0.1", **ports, **(lean if tuned else {})}))
    (folder / "model-settings.json").write_text(json.dumps(runtime))
    sources = os.pathsep.join(str(ROOT / name) for name in ("server", "proto", "plugins", "benchmarks/peers"))
    address, service = f"127.0.0.1:{ports['grpc_port']}", "/inference.GRPCInferenceService"
    command = [MLSERVER / "bin" / "mlserver", "start", folder]
    with _running(command, address, {**os.environ, "PYTHONPATH": sources}, folder) as process:
        with grpc.insecure_channel(address) as channel:
            # ModelReadyRequest(name="bench"), answered with ready = true.
            _wait(lambda: channel.unary_unary(f"{service}/ModelReady")(b"\n\x05bench", timeout=60) == b"\x08\x01")
        yield Server(process, address, f"{service}/ModelStreamInfer", lambda _: request)


@contextlib.contextmanager
def _running(command, address, environment, folder=ROOT) -> Iterator[psutil.Process]:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment, cwd=folder, **quiet) as process:
        try:
            _wait(lambda: socket.create_connection(("127.0.0.1", address.rpartition(":")[2])).close() is None)
            yield psutil.Process(process.pid)
        finally:
            process.terminate()


def _wait(ready: Callable[[], bool]) -> None:
    for _ in range(3000):
        with contextlib.suppress(OSError, grpc.RpcError):
            if ready():
                return
        time.sleep(0.02)
    raise TimeoutError("the server did not become ready")


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
