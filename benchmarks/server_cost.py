"""Server CPU time for each message, beside a bare echo, Triton's Python backend and MLServer."""

import asyncio
import contextlib
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import load, servers, workload
from benchmarks.report import publish

# Rounds, streams, messages in a round, and seconds between one stream's messages.
CASES = {
    "50 streams, saturated": (15, 50, 5_000, 0.0),
    "500 streams, saturated": (9, 500, 5_000, 0.0),
    "50 streams, 5 messages a second": (5, 50, 1_000, 0.2),
    "500 streams, 5 messages a second": (5, 500, 5_000, 0.2),
}


async def take_turns(count: int, loads: list[tuple[servers.Server, int, int, float]]) -> np.ndarray:
    """(contenders, rounds) in microseconds. Ratios are then taken within a round, as the machine's speed drifts."""
    async with contextlib.AsyncExitStack() as stack:
        groups = [
            (await stack.enter_async_context(load.sensors(server, streams)), *pace) for server, streams, *pace in loads
        ]
        return np.array([[await load.microseconds_each(*group) for group in groups] for _ in range(count)]).T


def cells(costs: np.ndarray, *ratios: np.ndarray) -> list[str]:
    return [*(f"{np.median(each):.0f} µs" for each in costs), *(f"{np.median(each):.2f}" for each in ratios)]


def compare(contenders: list[servers.Server], count: int, *pace: float) -> list[str]:
    costs = asyncio.run(take_turns(count, [(server, *pace) for server in contenders]))
    return cells(costs, costs[1] / costs[0], *(costs[2:] / costs[1]))


def through_gateway(echo: servers.Server, ours: servers.Server, calls: int, period: float) -> list[str]:
    """The echo gets as many streams as the gateway calls carry."""
    streams, chunks = calls * servers.GATEWAY_STREAMS, 2_000 * calls if period else 10_000
    loads = [
        (echo, streams, chunks, period),
        (servers.gateway(ours), calls, chunks // 100 * (1 if period else 3), period),
    ]
    costs = asyncio.run(take_turns(5, loads)) / [[1], [servers.GATEWAY_STREAMS]]
    return cells(costs, costs[1] / costs[0])


def main() -> None:
    servers.install_peers()
    with tempfile.TemporaryDirectory() as folder:
        bundle = Path(folder, "bench.offbeat")
        workload.model().save(bundle)
        with servers.echo() as echo, servers.offbeat(bundle) as ours:
            with servers.triton(bundle) as triton, servers.mlserver(bundle, servers.mlserver_request()) as mlserver:
                rows = [[name, *compare([echo, ours, triton, mlserver], *case)] for name, case in CASES.items()]
            ratios = ["Offbeat / echo", "Triton / Offbeat", "MLServer / Offbeat"]
            publish("server-cost", ["load", "echo", "Offbeat", "Triton", "MLServer", *ratios], rows)
            cases = {
                "100 streams, saturated": (1, 0),
                "500 streams, saturated": (5, 0),
                "500 streams, 5 chunks a second": (5, 0.2),
            }
            rows = [[name, *through_gateway(echo, ours, *case)] for name, case in cases.items()]
            publish("gateway-cost", ["load", "echo, a message", "gateway, a chunk", "gateway / echo"], rows)
        with servers.echo(bundle.parent) as echo, servers.offbeat(bundle, tls=True) as ours:
            rows = [[name, *compare([echo, ours], *CASES[name])] for name in list(CASES)[::3]]
            publish("tls-cost", ["load, over TLS", "echo", "Offbeat", "Offbeat / echo"], rows)


if __name__ == "__main__":
    main()
