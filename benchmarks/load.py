"""The load generator. Each stream has a connection of its own, and waits for each answer before it sends again."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import AsyncIterator

import grpc

from benchmarks.servers import Server


class Sensor:
    _numbers = itertools.count(1)

    def __init__(self, server: Server) -> None:
        self.server, self.sent, self.number = server, 0, next(self._numbers)
        options = [("grpc.use_local_subchannel_pool", 1)]
        self.channel = (
            grpc.aio.secure_channel(server.address, server.credentials, options)
            if server.credentials
            else grpc.aio.insecure_channel(server.address, options)
        )
        self.call = self.channel.stream_stream(server.method)(metadata=server.metadata)

    async def exchange(self, message: bytes) -> None:
        await self.call.write(message)
        answer = await self.call.read()
        if not (answer and self.server.sound(answer)):
            raise RuntimeError(f"{self.server.method} gave no verdicts")

    async def send(self, count: int, period: float = 0.0, phase: float = 0.0) -> None:
        start = time.monotonic() + phase * period
        for number in range(count):
            if period:
                await asyncio.sleep(start + number * period - time.monotonic())
            await self.exchange(self.server.message(self.number, self.sent))
            self.sent += 1


@contextlib.asynccontextmanager
async def sensors(server: Server, count: int) -> AsyncIterator[list[Sensor]]:
    """Streams that are open, and have each had a few chunks."""
    opened = []
    try:
        for _ in range(count):
            opened.append(Sensor(server))
            if server.opening:
                await opened[-1].exchange(server.opening)
            await opened[-1].send(3)
        yield opened
    finally:
        for sensor in opened:
            await sensor.channel.close()


async def microseconds_each(streams: list[Sensor], messages: int, period: float = 0.0) -> float:
    """Server CPU time, user and system over all its threads, for each message."""
    server, each = streams[0].server, messages // len(streams)
    before = server.cpu_seconds()
    await asyncio.gather(*(sensor.send(each, period, at / len(streams)) for at, sensor in enumerate(streams)))
    return (server.cpu_seconds() - before) / (each * len(streams)) * 1e6
