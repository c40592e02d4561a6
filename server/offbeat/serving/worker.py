"""One process that serves: it loads the models, listens, keeps house, and stops in good order."""

import asyncio
import contextlib
import gc
import signal
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from offbeat.plugin import available_cpus
from offbeat.registry import Registry
from offbeat.serving import logs
from offbeat.serving.metrics import Figures
from offbeat.serving.sequences import Sequences
from offbeat.serving.service import Service
from offbeat.serving.settings import Settings
from offbeat.serving.wire import Listener
from offbeat_proto.address import Address

BEAT_SECONDS = 0.5


class Report(NamedTuple):
    live: bool
    ready: bool
    figures: Figures


class Worker:
    """Its port does not answer before every model is loaded and compiled."""

    def __init__(self, settings: Settings) -> None:
        self.service = Service(settings, Registry.discover())
        self.service.publish()
        self._sequences = Sequences(self.service)
        self._beat = time.monotonic()

    @property
    def live(self) -> bool:
        """Whether the event loop still turns."""
        return time.monotonic() < self._beat + self.service.settings.stall_timeout

    def run(
        self, address: Address, started: Callable[[Address], None], beat: Callable[[], None] = lambda: None
    ) -> None:
        """Until SIGTERM or SIGINT. The event loop calls `beat` twice a second, and once more at the end."""
        asyncio.run(self._run(address, started, beat))

    async def _run(self, address: Address, started: Callable[[Address], None], beat: Callable[[], None]) -> None:
        service, settings, stop, loop = self.service, self.service.settings, asyncio.Event(), asyncio.get_running_loop()
        # One thread more than there are CPUs lets a short job pass a long one. Each does its own arithmetic.
        loop.set_default_executor(ThreadPoolExecutor(max(1, available_cpus() // settings.workers) + 1))
        threadpool_limits(1)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
            with contextlib.suppress(NotImplementedError):
                loop.add_signal_handler(number, stop.set)
        listener = Listener(service, self._sequences, address)
        await listener.start()
        # The compiler leaves a great many objects, which each full collection would walk again.
        gc.collect()
        gc.freeze()
        try:
            started(listener.address)
            async with asyncio.TaskGroup() as group:
                chores = [group.create_task(self._keep_house(listener, beat)), group.create_task(self._reload())]
                await stop.wait()
                logs.info("stopping")
                service.stopping = True
                await listener.show_ready(False)
                await asyncio.sleep(settings.drain_delay)
                for chore in chores:
                    chore.cancel()
        finally:
            service.drain()
            await listener.stop(settings.grace)
        beat()

    async def _keep_house(self, listener: Listener, beat: Callable[[], None]) -> None:
        while True:
            self._beat = time.monotonic()
            self.service.sweep()
            self._sequences.sweep()
            await listener.show_ready(self.service.ready)
            beat()
            await asyncio.sleep(BEAT_SECONDS)

    async def _reload(self) -> None:
        """On threads of their own, so that a long load holds up neither a stream nor a withdrawn token."""
        interval, loop = self.service.settings.reload_interval, asyncio.get_running_loop()
        threads, scan = ThreadPoolExecutor(2), None
        while interval:
            await asyncio.sleep(interval)
            if scan is None or scan.done():
                scan = loop.run_in_executor(threads, self.service.folder.scan)
            await loop.run_in_executor(threads, self.service.guard.refresh)
            self.service.publish()
