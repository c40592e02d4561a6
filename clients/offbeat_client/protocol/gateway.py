"""Many streams on one call."""

import itertools
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from offbeat_client.protocol.servers import Dial, Operation, Result, Servers
from offbeat_client.protocol.track import Step, Track
from offbeat_proto import Verdicts, transport
from offbeat_proto.address import Address
from offbeat_proto.errors import InputError, OffbeatError, UnavailableError
from offbeat_proto.v1 import inference_pb2 as pb

_MESSAGE_BYTES = 2**20
"""A message is sent once it has grown beyond this."""


class Switchboard:
    """After a break, each stream resumes when it next has something to say."""

    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._address: Address | None = None
        """Where the call is, if it is sound and no message is under way."""
        self._numbers: dict[Hashable, int] = {}
        self._tracks: dict[int, Track] = {}
        self._unused = itertools.count(1)

    def track(self, key: Hashable) -> Track:
        if key not in self._numbers:
            raise _unknown(key)
        return self._tracks[self._numbers[key]]

    def open(self, key: Hashable, track: Track) -> Operation[None]:
        if key in self._numbers:
            raise InputError(f"the gateway has a stream {key!r} already")
        number = next(self._unused)
        yield from self._one(number, track.open)
        self._numbers[key], self._tracks[number] = number, track

    def drop(self, key: Hashable) -> Operation[None]:
        self.track(key)
        number = self._numbers.pop(key)
        del self._tracks[number]
        if (address := self._address) is not None:
            self._address = None
            try:
                response = yield pb.GatewayRequest(steps=[pb.GatewayStep(stream=number)])
                self._address = None if response.farewell else address
            except UnavailableError:
                return

    def run(self, key: Hashable, begin: Callable[[Track], Step[Result]]) -> Operation[Result]:
        step = partial(begin, self.track(key))
        return (yield from self._one(self._numbers[key], step))

    def push(self, chunks: Mapping[Any, ArrayLike]) -> Operation[dict[Any, Verdicts | OffbeatError]]:
        numbers = {key: self._numbers[key] for key in chunks if key in self._numbers}
        results = yield from self._all({at: partial(self._tracks[at].push, chunks[key]) for key, at in numbers.items()})
        return {key: results[numbers[key]] if key in numbers else _unknown(key) for key in chunks}

    def _one(self, number: int, begin: Callable[[], Step[Result]]) -> Operation[Result]:
        result = (yield from self._all({number: begin}))[number]
        if isinstance(result, OffbeatError):
            raise result
        return result

    def _all(self, steps: Mapping[int, Callable[[], Step[Result]]]) -> Operation[dict[int, Result | OffbeatError]]:
        outcomes = yield from self._servers.persist(partial(self._attempt, steps), patient=True)
        return {number: each if isinstance(each, OffbeatError) else each() for number, each in outcomes.items()}

    def _attempt(
        self, steps: Mapping[int, Callable[[], Step[Result]]], address: Address
    ) -> Operation[dict[int, Callable[[], Result] | OffbeatError]]:
        """The steps advance side by side, with one request of each in a message."""
        if self._address is None:
            for track in self._tracks.values():
                track.in_step = False
            yield Dial(address, "Gateway")
        address, self._address = self._address or address, None
        undisturbed = {number for number, track in self._tracks.items() if track.in_step}
        running = {number: begin() for number, begin in steps.items()}
        waiting: dict[int, pb.StreamRequest] = {}
        outcomes: dict[int, Callable[[], Result] | OffbeatError] = {}

        def advance(number: int, response: Any) -> None:
            try:
                waiting[number] = running[number].send(response)
            except StopIteration as end:
                outcomes[number] = end.value
            except InputError as error:
                outcomes[number] = error

        for number in running:
            advance(number, None)
        while waiting:
            response = yield _gather(waiting)
            for answer in response.answers:
                if response.farewell:
                    if answer.stream in undisturbed:
                        self._tracks[answer.stream].keep(answer.response.checkpoint)
                elif answer.HasField("failure"):
                    outcomes[answer.stream] = transport.from_reason(answer.failure.reason, answer.failure.message)
                else:
                    undisturbed.discard(answer.stream)
                    advance(answer.stream, answer.response)
            if response.farewell:
                self._servers.pass_over(address)
                raise UnavailableError(f"{address} has handed the streams back")
        self._address = address
        return outcomes


def _unknown(key: Hashable) -> InputError:
    return InputError(f"the gateway has no stream {key!r}; open it first")


def _gather(waiting: dict[int, pb.StreamRequest]) -> pb.GatewayRequest:
    """Takes requests out of `waiting`."""
    message, size = pb.GatewayRequest(), 0
    for number in list(waiting):
        request = waiting.pop(number)
        message.steps.add(stream=number, request=request)
        if (size := size + request.ByteSize()) > _MESSAGE_BYTES:
            break
    return message
