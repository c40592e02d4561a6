"""The running agent: a thread that spools the source, one that classifies, and one for each sink."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from typing import Self

from offbeat_client.edge.config import Config
from offbeat_client.edge.courier import Courier
from offbeat_client.edge.health import Health
from offbeat_client.edge.intake import Intake
from offbeat_client.edge.journal import Journal, fingerprint
from offbeat_client.edge.pieces import Piece
from offbeat_client.edge.relay import PASSING, Relay
from offbeat_client.edge.spool import FULL, Spool
from offbeat_proto import files
from offbeat_proto.errors import CheckpointError, ServerError, UnavailableError

log = logging.getLogger(__name__)

_GRACE_SECONDS = 5.0
_LEAD_BYTES = 2**23  # How far a source that can wait may run ahead of the server.


class Agent:
    def __init__(self, config: Config, seconds: float | None = None) -> None:
        """Checks all that it can before any sample is read. `seconds` of signal end the run."""
        self._config, self._seconds = config, seconds
        self._health = Health(config.name, config.model_name)
        self._source, sinks = config.make_source(), config.make_sinks()
        self.owns_output = any(sink.owns_output for sink in sinks.values())
        self._profile = files.read(config.profile) if config.profile else None
        self.stopping = threading.Event()
        """Set it to end the run."""
        self._ended, self._halt = threading.Event(), threading.Event()
        self._failures: list[BaseException] = []
        for sink in sinks.values():
            sink.check()
        with contextlib.ExitStack() as stack:
            self._client = stack.enter_context(config.server.connect())
            self._spool = Spool(config.spool_folder, round(config.spool.megabytes * 1e6))
            stack.callback(self._spool.close)
            self._couriers = [Courier(name, sink, self._spool) for name, sink in sinks.items()]
            self._health.sinks = {courier.name: courier.health for courier in self._couriers}
            for name in self._spool.backlog.keys() - sinks.keys():
                log.warning("the spool keeps messages for a sink named %s, which the config no longer has", name)
            self._journal = self._resume_or_begin()
            self._intake = Intake(config, self._source, self._journal.model, self._health)
            self._relay = self._make_relay(self._journal)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def health(self) -> Health:
        health, spool = self._health, self._spool
        health.waiting, health.spool_bytes, health.spool_capacity = self._relay.waiting, spool.size, spool.capacity
        for courier in self._couriers:
            courier.health.backlog_bytes = courier.backlog
        return health

    def run(self, tick: Callable[[], None] = lambda: None) -> bool:
        """Until the source ends or `stopping` is set. Returns whether all was classified and delivered.

        `tick` is called about ten times a second.
        """
        intake = self._start(self._spool_source)
        relay = self._start(lambda: self._relay.run(self._ended, self._halt))
        couriers = [self._start(courier.run, self._halt) for courier in self._couriers]
        try:
            while relay.is_alive() and not self.stopping.is_set():
                relay.join(0.1)
                tick()
            intake.join(_GRACE_SECONDS)
            self._wait(lambda: not relay.is_alive(), tick, lambda: False)
            self._wait(lambda: not self._undelivered(), tick, lambda: not self.stopping.is_set())
        finally:
            self.stopping.set()
            self._halt.set()
            for thread in (intake, relay, *couriers):
                thread.join(0.5)
        if self._failures:
            raise self._failures[0]
        if waiting := self._relay.waiting:
            log.warning("%d samples are not classified yet; they wait in %s", waiting, self._spool.folder)
        for name in (undelivered := self._undelivered()):
            log.warning("sink %s: messages are not delivered yet; they wait in %s", name, self._spool.folder)
        return not (waiting or undelivered)

    def _resume_or_begin(self) -> Journal:
        """A stream that was cut short goes on, unless its settings have changed: then it is finished first."""
        config, last = self._config, Journal.load(self._spool)
        if last and not last.progress.finished:
            if last.origin.settings == fingerprint(config, self._profile) and self._spool.end:
                log.info("going on with the stream in %s", self._spool.folder)
                return last
            self._finish(last)
        try:
            with self._client.stream(
                config.model_name, version=config.version, min_episode=config.min_episode, profile=self._profile
            ) as trial:
                model = trial.model
        except CheckpointError as error:
            raise CheckpointError(f"{config.profile}: {error}") from None
        except UnavailableError as error:
            if last is None or last.model.name != config.model_name:
                raise UnavailableError(f"{error}; the first start needs a server, to learn the model") from None
            model = last.model
        return Journal.begin(self._spool, config, model, self._profile)

    def _finish(self, journal: Journal) -> None:
        with contextlib.closing(self._make_relay(journal)) as relay, self._delivering():
            try:
                while relay.waiting and not self._halt.is_set():
                    relay.step()
            except PASSING as error:
                raise ServerError(
                    f"{self._spool.folder} holds samples from before the config changed, which must be classified "
                    f"first, or the folder moved away: {error}"
                ) from None
            if self._failures:
                raise self._failures[0]
            relay.finish()

    @contextlib.contextmanager
    def _delivering(self) -> Iterator[None]:
        done = threading.Event()
        threads = [self._start(courier.run, done) for courier in self._couriers]
        try:
            yield
        finally:
            done.set()
            for thread in threads:
                thread.join()

    def _make_relay(self, journal: Journal) -> Relay:
        return Relay(self._client, self._spool, journal, self._couriers, self._health)

    def _spool_source(self) -> None:
        spool, rate = self._spool, self._journal.model.rate
        _, last = spool.read(spool.end - 1, spool.end, rate)
        place = (self._journal.origin.began, spool.end, last[0].last_time(rate) if last else None)
        left = 2**62 if self._seconds is None else max(round(self._seconds * rate), 1)
        held: list[Piece] = []
        due = 0.0
        try:
            with contextlib.closing(self._intake.pieces(self.stopping, *place)) as reading:
                for pieces in reading:
                    for piece in pieces:
                        if left:
                            held.append(piece.cut(0, left, rate))
                            left -= held[-1].count
                    if not left:
                        break
                    if held and (time.monotonic() >= due or not self._source.live):
                        due, batch, held = time.monotonic() + self._config.interval, held, []
                        self._store(batch)
        finally:
            self._store(held)
        self._ended.set()

    def _store(self, pieces: list[Piece]) -> None:
        spool, health = self._spool, self._health
        if self._source.live:
            stored = spool.append(pieces)
        else:
            stored = [each for piece in pieces for each in self._store_patiently(piece)]
        health.received += sum(piece.count for piece in pieces if not piece.reason)
        for piece in stored:
            if piece.reason:
                health.lost[piece.reason] += piece.count
            if piece.reason == FULL:
                log.warning("the spool is full, so new samples are lost; spool.megabytes sets its size")

    def _store_patiently(self, piece: Piece) -> list[Piece]:
        spool, model = self._spool, self._journal.model
        stored: list[Piece] = []
        sample_bytes = 4 * len(model.channels) + 8
        rows = max(spool.capacity // 8 // sample_bytes, 1)

        def has_room() -> bool:
            return spool.size <= 0.75 * spool.capacity and self._relay.waiting * sample_bytes < _LEAD_BYTES

        for at in range(0, piece.count, rows):
            with spool.changed:
                while not spool.changed.wait_for(has_room, 0.1):
                    if self.stopping.is_set():
                        return stored
            stored += spool.append([piece.cut(at, at + rows, model.rate)])
        return stored

    def _undelivered(self) -> list[str]:
        return [courier.name for courier in self._couriers if courier.backlog]

    def _wait(self, done: Callable[[], bool], tick: Callable[[], None], unhurried: Callable[[], bool]) -> None:
        """For a few seconds, which start anew with each delivery while `unhurried`."""
        deadline, delivered = time.monotonic() + _GRACE_SECONDS, 0
        while not done() and time.monotonic() < deadline and not self._halt.is_set():
            time.sleep(0.02)
            tick()
            if unhurried() and delivered < (delivered := sum(each.health.delivered for each in self._couriers)):
                deadline = time.monotonic() + _GRACE_SECONDS

    def _start(self, work: Callable[..., None], *arguments: object) -> threading.Thread:
        """A thread that fails ends the run at once. The spool keeps whatever was under way."""

        def guarded() -> None:
            try:
                work(*arguments)
            except BaseException as error:
                if not self._halt.is_set():
                    self._failures.append(error)
                self.stopping.set()
                self._halt.set()

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread
