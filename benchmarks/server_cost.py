"""Server CPU time for each message, beside a bare echo and MLServer."""

import asyncio
import contextlib
import tempfile
from pathlib import Path
from statistics import median

from benchmarks import load, servers, workload
from benchmarks.report import publish

# Rounds, streams, messages in a round, and seconds between one stream's messages.
CASES = {
    "50 streams, saturated": (21, 50, 5_000, 0.0),
    "500 streams, saturated": (15, 500, 5_000, 0.0),
    "50 streams, 5 messages a second": (7, 50, 1_000, 0.2),
    "500 streams, 5 messages a second": (7, 500, 5_000, 0.2),
}


async def compare(
    contenders: list[servers.Server], count: int, streams: int, messages: int, period: float
) -> list[str]:
    """The contenders take turns, and each ratio is taken within a round, as the machine's speed drifts."""
    async with contextlib.AsyncExitStack() as stack:
        groups = [await stack.enter_async_context(load.sensors(server, streams)) for server in contenders]
        rounds = [[await load.microseconds_each(group, messages, period) for group in groups] for _ in range(count)]
    return [
        *(f"{median(column):.0f} µs" for column in zip(*rounds, strict=True)),
        f"{median(ours / echo for echo, ours, _ in rounds):.2f}",
        f"{median(peer / ours for _, ours, peer in rounds):.1f}",
    ]


def main() -> None:
    servers.install_mlserver()
    with tempfile.TemporaryDirectory() as folder:
        bundle = Path(folder, "bench.offbeat")
        workload.model().save(bundle)
        with (
            servers.echo() as echo,
            servers.offbeat(bundle) as ours,
            servers.mlserver(bundle, servers.mlserver_request()) as peer,
        ):
            rows = [[name, *asyncio.run(compare([echo, ours, peer], *case))] for name, case in CASES.items()]
    publish("server-cost", ["load", "echo", "Offbeat", "MLServer", "Offbeat / echo", "MLServer / Offbeat"], rows)


if __name__ == "__main__":
    main()
