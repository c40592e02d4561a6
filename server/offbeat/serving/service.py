"""One worker's core, free of any transport: who has which stream open, and when each must leave.

All of it belongs to the event loop, but `figures` may be called from any thread.
"""

import asyncio
import random
from collections import Counter
from collections.abc import Iterator
from time import perf_counter
from typing import Any

from offbeat.model import Model
from offbeat.pipeline.checkpoint import header
from offbeat.registry import Registry
from offbeat.serving import logs, metrics
from offbeat.serving.access import Caller, Guard
from offbeat.serving.folder import ModelFolder
from offbeat.serving.meter import Meter, Series
from offbeat.serving.session import Session
from offbeat.serving.settings import Settings
from offbeat_proto.errors import AccessError, BusyError, OffbeatError, UnavailableError

_CAUSES = {
    "stopping": "the server is stopping",
    "idle": "nothing came for {idle_timeout:g} s, which is this server's --idle-timeout",
    "outdated": "its version of the model has been retired",
    "token": "its token has been withdrawn, or no longer covers its model",
    "age": "it is time to spread streams over the replicas",
}
_PARTING_SECONDS = 10
"""How long a dismissed call may take to finish an answer."""


class Call:
    """A streaming call, with its streams by number."""

    __slots__ = ("active", "caller", "dismissed_at", "leaving", "move_at", "reading", "sessions", "task")

    def __init__(self, caller: Caller, age: float) -> None:
        self.caller, self.task = caller, asyncio.current_task()
        self.sessions: dict[int, Session] = {}
        self.active = self.dismissed_at = perf_counter()
        # The jitter keeps streams that began together from moving together.
        self.move_at = self.active + (age * random.uniform(0.75, 1) if age else float("inf"))
        self.reading = False
        """Whether its task waits for a request, and so can be interrupted with nothing half done."""
        self.leaving: OffbeatError | None = None

    def dismiss(self, why: OffbeatError) -> None:
        self.leaving, self.dismissed_at = why, perf_counter()
        if self.reading and self.task:
            self.task.cancel()


class Service:
    def __init__(self, settings: Settings, registry: Registry) -> None:
        self.settings = settings
        self.guard = Guard(settings)
        self.folder = ModelFolder(settings.folder, registry, settings.keep_old)
        self.refusals: Counter[str] = Counter()
        self.stopping = self._closed = False
        self._handovers = Counter(dict.fromkeys(_CAUSES, 0))
        self._meters: dict[tuple[str, tuple[str, ...]], Meter] = {}
        self._sessions: set[Session] = set()
        self._calls: set[Call] = set()

    @property
    def ready(self) -> bool:
        return not self.stopping and any(self.folder)

    def models(self, caller: Caller) -> list[Model]:
        return [model for model in self.folder if caller.may_use(model.info.name)]

    def model(self, caller: Caller, name: str, version: int) -> Model:
        caller.check(name)
        return self.folder.find(name, version, caller.may_use)

    def begin(self, caller: Caller) -> Call:
        self._make_room(len(self._calls))
        self._calls.add(call := Call(caller, self.settings.max_stream_age))
        return call

    def end(self, call: Call) -> None:
        self._calls.discard(call)
        while call.sessions:
            self.close(call.sessions.popitem()[1])

    def open(
        self, caller: Caller, name: str, version: int, rate: float | None, checkpoint: bytes, **options: Any
    ) -> Session:
        """`options` are those of `Model.stream`."""
        caller.check(name)
        self._make_room(len(self._sessions))
        movable = bool(options.get("restart")) and not version
        model = self.folder.writer(name, version, header(checkpoint)[0], movable) if checkpoint else None
        model = model or self.model(caller, name, version)
        model.info.check_rate(rate, "the signal")
        session = Session(model, model.stream(checkpoint or None, **options), self._meter(model), caller, bool(version))
        if checkpoint:
            session.meter.events["resumes_total", "restarted" if session.stream.restarted else "resumed"] += 1
        self._sessions.add(session)
        self._audit("stream opened", session, offset=session.stream.offset, restarted=session.stream.restarted)
        return session

    def close(self, session: Session) -> None:
        if session in self._sessions:
            self._sessions.remove(session)
            self._audit("stream closed", session, samples=session.stream.offset - session.first_offset)

    def sweep(self) -> None:
        """Dismisses the calls whose time is up, or whose token no longer holds."""
        now = perf_counter()
        for call in self._calls:
            if call.leaving is not None:
                if now > call.dismissed_at + _PARTING_SECONDS and call.task:
                    call.task.cancel()
                continue
            sessions = call.sessions.values()
            try:
                if (caller := self.guard.again(call.caller)) is not call.caller:
                    call.caller = caller
                    for session in sessions:
                        caller.check(session.model.info.name)
            except AccessError:
                self._hand_over(call, "token")
                continue
            if now > call.active + self.settings.idle_timeout:
                self._hand_over(call, "idle")
            elif any(self.folder.outdated(each.model, each.resumable and not each.pinned) for each in sessions):
                self._hand_over(call, "outdated")
            elif now > call.move_at and sessions and all(each.resumable for each in sessions):
                self._hand_over(call, "age")

    def drain(self) -> None:
        """Hands every stream back, and takes no new one."""
        self.stopping = self._closed = True
        for call in self._calls:
            if call.leaving is None:
                self._hand_over(call, "stopping")

    def figures(self) -> metrics.Figures:
        return metrics.total([self._own_figures(), *(meter.figures() for meter in list(self._meters.values()))])

    def _own_figures(self) -> Iterator[tuple[Series, float]]:
        for model in self.folder:
            info = model.info
            yield ("model_info", info.name, str(info.version), info.digest, info.classifier), 1
            yield ("open_streams", info.name), 0
            yield ("drifting_streams", info.name), 0
        for session in self._sessions.copy():
            yield ("open_streams", session.model.info.name), 1
            if session.stream.drift:
                yield ("drifting_streams", session.model.info.name), 1
        counters = {"refusals": self.refusals, "handovers": self._handovers, "model_loads": self.folder.loads}
        for metric, counts in counters.items():
            yield from (((f"{metric}_total", label), count) for label, count in list(counts.items()))
        yield ("bad_files", "bundle"), self.folder.faults
        yield ("bad_files", "secret"), self.guard.stale
        yield ("stream_limit",), self.settings.max_streams
        yield from metrics.process_figures().items()

    def _meter(self, model: Model) -> Meter:
        key = model.info.name, model.classes
        return self._meters.get(key) or self._meters.setdefault(key, Meter(*key))

    def publish(self) -> None:
        """Gives every model its series, at 0, so that Prometheus sees their first rise."""
        for model in self.folder:
            self._meter(model)

    def _make_room(self, taken: int) -> None:
        if self._closed:
            raise UnavailableError(_CAUSES["stopping"])
        if taken >= self.settings.max_streams:
            raise BusyError(f"the server is full: --max-streams is {self.settings.max_streams}; try another replica")

    def _hand_over(self, call: Call, cause: str) -> None:
        self._handovers[cause] += 1
        why = _CAUSES[cause].format(idle_timeout=self.settings.idle_timeout)
        call.dismiss(UnavailableError(f"the stream was ended, as {why}; resume it from its checkpoint"))

    def _audit(self, message: str, session: Session, **more: object) -> None:
        info = session.model.info
        logs.info(
            message, caller=session.caller.name, model=info.name, version=info.version, digest=info.digest, **more
        )
