"""Streams that go by an id, and outlive the call that began them, as Triton's sequences do."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import TypeAlias

from offbeat.serving.service import Service
from offbeat.serving.session import Session
from offbeat_proto.errors import InputError, LimitError

Key: TypeAlias = tuple[str, str, int | str]
"""Caller, model and id: no caller can reach another's sequence."""

_REMEMBERED = 10_000


@dataclass
class _Sequence:
    session: Session
    active: float = field(default_factory=perf_counter)
    turns: asyncio.Lock = field(default_factory=asyncio.Lock)


class Sequences:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._open: dict[Key, _Sequence] = {}
        self._ended: dict[Key, str] = {}
        """Why the latest ones that the server itself ended are gone."""

    def start(self, key: Key, begin: Callable[[], Session]) -> None:
        """It takes the place of any with that key."""
        self.end(key)
        self._open[key] = _Sequence(begin())

    def end(self, key: Key, why: str | None = None) -> None:
        self._ended.pop(key, None)
        if (sequence := self._open.pop(key, None)) is not None:
            self._service.close(sequence.session)
        if why:
            self._ended[key] = why
            if len(self._ended) > _REMEMBERED:
                del self._ended[next(iter(self._ended))]

    @contextlib.asynccontextmanager
    async def turn(self, key: Key) -> AsyncIterator[Session]:
        """Requests take their turns in the order in which they came."""
        if (sequence := self._open.get(key)) is None:
            why = self._ended.get(key, "this worker has not seen it start")
            raise InputError(
                f"there is no sequence {key[2]!r} of {key[1][:100]}: {why}; "
                "send sequence_start, with its last checkpoint if you have one"
            )
        async with sequence.turns:
            if self._open.get(key) is not sequence:
                raise InputError(f"the sequence {key[2]!r} ended while this request waited for its turn")
            sequence.active = perf_counter()
            try:
                yield sequence.session
            except BaseException as error:
                # After anything but a refusal, the stream may have had a part of the samples.
                if not isinstance(error, InputError | LimitError) and self._open.get(key) is sequence:
                    self.end(key, "an earlier request of it failed, or was cancelled")
                raise

    def sweep(self) -> None:
        now, timeout = perf_counter(), self._service.settings.idle_timeout
        for key, sequence in list(self._open.items()):
            if now > sequence.active + timeout:
                self.end(key, f"nothing came for {timeout:g} s, which is this server's --idle-timeout")
            elif self._service.folder.outdated(sequence.session.model, movable=False):
                self.end(key, "its version of the model has been retired")
